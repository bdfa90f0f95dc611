"""The step from interferograms to spectra."""

import math
from collections.abc import Callable, Iterator
from dataclasses import dataclass, replace
from pathlib import Path

import numpy as np

from hyperftir._arrays import Array
from hyperftir._backends.blocks import Reference, Spectra
from hyperftir._backends.selection import choose, runner
from hyperftir._checks.drift import comment_on_zpd
from hyperftir._checks.summary import count_flags, sum_up_flags
from hyperftir._checks.tiles import excerpt, fingerprint, sampled, tile_faults, tile_status, with_background
from hyperftir._model.grid import Place
from hyperftir._model.labels import MAPS, Labels, Status
from hyperftir._model.source import DamagedTileError, Fault, Source
from hyperftir._planner.planner import Conversion
from hyperftir._recipe.plan import plan_for
from hyperftir._recipe.recipe import Recipe
from hyperftir._steps.background_tiles import BackgroundTiles, background_tiles
from hyperftir._steps.step import Findings, Started, Step, Strip, TileState, Workers

# Of each strip, for the checks of the whole tile
_SAMPLED_PIXELS = 256


@dataclass(frozen=True)
class Transform(Step):
    source: Source
    conversion: Conversion
    maps = MAPS

    @property
    def inputs(self) -> list[Path]:
        background = self.conversion.background
        return [background.operand.path] if background and background.operand.path else []

    @property
    def is_on_gpu(self) -> bool:
        return self.conversion.backend == "cuda"

    def fingerprints(self) -> dict[str, str]:
        part = self.conversion.background
        return {"background": part.operand.fingerprint()} if part else {}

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

    def faults(self, findings: Findings) -> dict[Place, Fault]:
        return tile_faults(findings)

    def review(self, findings: Findings) -> None:
        tiles, part = list(findings.values()), self.conversion.background
        sum_up_flags(str(self.source.path), Path(part.operand.name).name if part else "", tiles)
        centres = np.array([tile["zpd"] for tile in tiles if not tile["status"]])
        comment_on_zpd(self.source.path, self.conversion.recipe, centres, tiles[0]["background_zpd"])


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
        zpd, centreburst, flags = (tile.maps[name] for name in MAPS)
        excerpts = []
        for rows, values in strips:
            out = buffer()
            run(plan, values, reference.strip(rows), Spectra(out, zpd[rows], centreburst[rows], flags[rows]))
            excerpts.append(excerpt(plan, sampled(values, _SAMPLED_PIXELS)))
            yield Strip(rows, out)
        samples = np.concatenate(excerpts, axis=1)
        status = tile_status(flags, samples)
        if status == Status.DAMAGED:
            raise DamagedTileError(f"{tile.name} has no signal in any pixel")
        flags[...] = with_background(flags, reference.flags)
        tile.findings |= {
            "name": tile.name,
            "status": int(status),
            "fingerprint": fingerprint(samples),
            "flags": count_flags(flags),
            "zpd": _median(zpd),
            "background_zpd": math.nan if reference.burst is None else _median(reference.burst[-1]),
        }


def _median(zpd: Array) -> float:
    """NaN if hardly any pixel has a centreburst."""
    some = sampled(zpd[None])
    found = some[np.isfinite(some)]
    return float(np.median(found)) if found.size > some.size // 10 else math.nan
