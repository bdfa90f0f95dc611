"""The step from interferograms to spectra."""

import math
from collections.abc import Callable, Iterator, Mapping
from dataclasses import dataclass, replace
from pathlib import Path
from typing import Any

import numpy as np

from hyperftir._arrays import Array
from hyperftir._backends.blocks import Reference, Spectra
from hyperftir._backends.selection import choose, runner
from hyperftir._model.grid import Place
from hyperftir._model.labels import MAPS, Labels
from hyperftir._model.source import Source
from hyperftir._planner.planner import Conversion
from hyperftir._recipe.plan import plan_for
from hyperftir._recipe.recipe import Recipe
from hyperftir._steps.background_tiles import BackgroundTiles, background_tiles
from hyperftir._steps.drift import comment_on_zpd
from hyperftir._steps.step import Started, Step, Strip, TileState, Workers


@dataclass(frozen=True)
class Transform(Step):
    source: Source
    conversion: Conversion
    maps = MAPS

    @property
    def inputs(self) -> list[Path]:
        background = self.conversion.background
        return [background.operand.path] if background and background.operand.path else []

    def relabel(self, labels: Labels) -> Labels:
        recipe, attrs = self.conversion.recipe, {**labels.attrs, **self.conversion.attrs()}
        return replace(labels, variable=recipe.variable, axis=recipe.wavenumbers, dtype=recipe.dtype.name, attrs=attrs)

    def settle(self, workers: Workers) -> Step:
        backend = workers.call(_choose_backend, self.conversion.backend, self.conversion.recipe)
        return replace(self, conversion=replace(self.conversion, backend=backend))

    def start(self, folder: Path) -> Started:
        recipe, part = self.conversion.recipe, self.conversion.background
        background = background_tiles(part, recipe, self.source.grid, folder) if part else None
        files = tuple(background.files()) if background else ()
        return Started(_TransformTile(recipe, self.conversion.backend, background), files)

    def review(self, findings: Mapping[Place, Mapping[str, Any]]) -> None:
        comment_on_zpd(self.source.path, self.conversion.recipe, np.array([tile["zpd"] for tile in findings.values()]))


def _choose_backend(wanted: str, recipe: Recipe) -> str:
    return choose(wanted, plan_for(recipe))


@dataclass(frozen=True)
class _TransformTile:
    recipe: Recipe
    backend: str
    background: BackgroundTiles | None

    def __call__(self, tile: TileState, strips: Iterator[Strip], buffer: Callable[[], Array]) -> Iterator[Strip]:
        plan, run = plan_for(self.recipe), runner(self.backend)
        # Before the first strip is asked for, since the background is read into the tile's buffer
        reference = self.background.reference(tile.place, self.recipe, self.backend) if self.background else Reference()
        for rows, values in strips:
            out = buffer()
            run(plan, values, reference.strip(rows), Spectra(out, *(tile.maps[name][rows] for name in MAPS)))
            yield Strip(rows, out)
        zpd = tile.maps["zpd"]
        found = zpd[np.isfinite(zpd)]
        tile.findings["zpd"] = float(np.median(found)) if found.size > zpd.size // 10 else math.nan
