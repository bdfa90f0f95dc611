"""A source and its steps, fully decided but not yet begun. Planning a job writes nothing."""

import json
import math
from collections.abc import Mapping
from dataclasses import dataclass
from functools import cached_property
from itertools import accumulate
from pathlib import Path
from typing import Any

from hyperftir._errors import HyperftirError
from hyperftir._model.grid import Place
from hyperftir._model.labels import INTERFEROGRAMS, Labels, storable
from hyperftir._model.source import Fault, Source, fingerprint_of
from hyperftir._planner.background import GivenBackground
from hyperftir._planner.operand import Operand
from hyperftir._planner.planner import plan_conversion
from hyperftir._recipe.bands import bands_within
from hyperftir._recipe.options import DEFAULT_QUANTITY, Options
from hyperftir._steps.check_files import CheckFiles
from hyperftir._steps.copy import KeepBands, KeepInterferograms
from hyperftir._steps.step import Findings, Step
from hyperftir._steps.transform import Transform
from hyperftir._store.shard import ShardLayout


@dataclass(frozen=True)
class Job:
    source: Source
    steps: tuple[Step, ...]

    @cached_property
    def stages(self) -> list[Labels]:
        """The cube after each step."""
        return list(accumulate(self.steps, lambda labels, step: step.relabel(labels), initial=self.source.labels))[1:]

    @property
    def labels(self) -> Labels:
        return self.stages[-1]

    @property
    def maps(self) -> dict[str, str]:
        return {name: dtype for step in self.steps for name, dtype in step.maps.items()}

    def faults(self, findings: Findings) -> dict[Place, Fault]:
        return {place: fault for step in self.steps for place, fault in step.faults(findings).items()}

    @cached_property
    def layout(self) -> ShardLayout:
        tile = len(self.labels.axis), *self.source.grid.tile_shape
        return ShardLayout.for_tile(tile, self.labels.dtype, compressed=self.labels.content == INTERFEROGRAMS)

    @property
    def inputs(self) -> list[Path]:
        return [self.source.path, *(path for step in self.steps for path in step.inputs)]

    @cached_property
    def fingerprints(self) -> dict[str, str]:
        """Of what decides the result besides the attributes and the source's tiles."""
        steps = {name: mark for step in self.steps for name, mark in step.fingerprints().items()}
        return {"axis": fingerprint_of(self.labels.axis), **steps}

    def least_bytes(self, tiles: int | None = None) -> int:
        """What so many tiles take on disk at the least. Interferograms are assumed to compress to half at best."""
        maps = 4 * (len(self.maps) + len(self.source.maps)) * math.prod(self.source.grid.tile_shape)
        each = self.layout.raw_bytes // 2 if self.layout.compressed else self.layout.raw_bytes + maps
        return each * (len(self.source.tiles) if tiles is None else tiles)


def settings_of(attrs: Mapping[str, Any]) -> dict[str, Any]:
    """The attributes as JSON gives them back, but for paths: a file is the same wherever, and however, it is named."""
    settings = {key: value for key, value in storable(attrs).items() if key not in ("source", "background", "history")}
    return dict(json.loads(json.dumps(settings)))


def ingestion_job(source: Source) -> Job:
    return Job(source, (CheckFiles(source.acquisition.zpd_index), KeepInterferograms()))


def conversion_job(
    source: Source, options: Options, background: GivenBackground = None, *, strict: bool = False
) -> Job:
    if source.labels.content == INTERFEROGRAMS:
        return Job(
            source, (Transform(source, plan_conversion(Operand.of(source), background, options, strict=strict)),)
        )
    _check_options_for_spectra(source, options, background)
    cut = KeepBands(bands_within(source.labels.axis, options.wavenumber_range, str(source.path)))
    return Job(source, (cut,) if source.path.is_dir() else (CheckFiles(None), cut))


def _check_options_for_spectra(source: Source, options: Options, background: GivenBackground) -> None:
    quantity = source.labels.variable.replace("_", "-")
    flags = options.transform_flags + ["--background"] * (background is not None)
    if options.quantity is not DEFAULT_QUANTITY and options.quantity != quantity:
        flags.append(f"--quantity {options.quantity}")
    if flags:
        what = "holds finished spectra" if source.path.is_dir() else "is read as the vendor's finished spectra"
        raise HyperftirError(
            f"{source.path}: {what} ({quantity}), and {' and '.join(flags)} can act only while interferograms are "
            f"transformed. Drop {'them' if len(flags) > 1 else 'it'}, or give the measurement's interferograms."
        )
