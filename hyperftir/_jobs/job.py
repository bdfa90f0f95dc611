"""A conversion or an ingestion, fully decided but not yet begun. Planning one writes nothing."""

import math
from dataclasses import dataclass
from pathlib import Path
from typing import Any

from hyperftir._arrays import Array
from hyperftir._backends.selection import choose
from hyperftir._background import (
    Background,
    check_vendor_recipe,
    open_background,
    sampling_of,
    wants_background,
)
from hyperftir._errors import HyperftirError
from hyperftir._io.labels import INTERFEROGRAMS, MAPS, SPECTRA, identity
from hyperftir._io.measurement import Measurement
from hyperftir._io.shard import ShardLayout
from hyperftir._io.sources import PathLike
from hyperftir._jobs.executors import Executor
from hyperftir._jobs.tasks import Copy, Transform, Treatment
from hyperftir._recipe.options import Options
from hyperftir._recipe.plan import plan_for
from hyperftir._recipe.recipe import Recipe, resolve
from hyperftir._settings import nominal_zpd, readable, spectra_attrs


@dataclass(frozen=True)
class Job:
    """Without a recipe, the interferograms themselves are stored."""

    measurement: Measurement
    recipe: Recipe | None = None
    background: Background | None = None
    backend: str = "auto"

    @property
    def content(self) -> str:
        return SPECTRA if self.recipe else INTERFEROGRAMS

    @property
    def variable(self) -> str:
        return self.recipe.variable if self.recipe else "interferogram"

    @property
    def axis(self) -> tuple[str, Array]:
        return ("wavenumber", self.recipe.wavenumbers) if self.recipe else ("opd", self.measurement.acquisition.opd)

    @property
    def layout(self) -> ShardLayout:
        acquisition = self.measurement.acquisition
        if self.recipe is None:
            return ShardLayout(acquisition.points, *acquisition.tile_shape, compressed=True)
        return ShardLayout(self.recipe.bands, *acquisition.tile_shape, self.recipe.dtype.name)

    @property
    def inputs(self) -> list[Path]:
        return [self.measurement.path, *([self.background.path] if self.background else [])]

    def least_bytes(self, tiles: int) -> int:
        """What so many tiles take on disk at the least. Interferograms are assumed to compress to half at best."""
        maps = 4 * len(MAPS) * math.prod(self.measurement.acquisition.tile_shape)
        return tiles * (self.layout.raw_bytes + 2 * maps if self.recipe else self.layout.raw_bytes // 2)

    def settle(self, executor: Executor) -> tuple[Treatment, dict[str, Any]]:
        """The work on each tile and the store's attributes. The backend is chosen where the tiles will run."""
        attrs = {**self.measurement.acquisition.attrs(), "source": str(self.measurement.path)}
        if self.recipe is None:
            return Copy(), attrs | identity(INTERFEROGRAMS)
        backend = executor.call(_choose_backend, self.backend, self.recipe, self.measurement.path)
        name = str(self.background.path) if self.background else ""
        return Transform(self.recipe, backend, self.background), attrs | spectra_attrs(self.recipe, backend, name)


def _choose_backend(wanted: str, recipe: Recipe, source: Path) -> str:
    if not source.exists():
        raise HyperftirError(
            f"{source}: the workers cannot see it. Put inputs and output on a file system that they share."
        )
    return choose(wanted, plan_for(recipe))


def plan_conversion(measurement: Measurement, options: Options, given: PathLike | Background | None) -> Job:
    acquisition, name = measurement.acquisition, str(measurement.path)
    wanted = wants_background(options, given is not None)
    background = None
    if wanted:
        background = given if isinstance(given, Background) else open_background(given, measurement.path, acquisition)
    zpd = nominal_zpd(options, acquisition.zpd_index, lambda: readable(measurement.tiles.values()), name)
    background_zpd = None
    if background and not background.is_single_beam:
        background_zpd = nominal_zpd(options, acquisition.zpd_index, lambda: [background.read()], str(background.path))
    sampling = sampling_of(acquisition)._replace(zpd=zpd)
    recipe = resolve(options, sampling, source=name, acquisition=acquisition, background_zpd=background_zpd)
    if background and background.is_single_beam:
        check_vendor_recipe(str(background.path), background.acquisition, recipe)
    return Job(measurement, recipe, background, options.backend)
