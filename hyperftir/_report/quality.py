"""How good the data are: noise, dead pixels, the ZPD and seams."""

import math
from dataclasses import dataclass

import numpy as np

from hyperftir._arrays import Array
from hyperftir._export.cube import Cube
from hyperftir._report.reduction import Binned, binning_for

_QUIET_WIDTH = 100.0  # cm-1


@dataclass(frozen=True)
class Quality:
    """Noise and baseline are measured from `quiet[0]` to `quiet[1]` cm-1. A step is NaN if there is no border."""

    quiet: tuple[float, float]
    noise: Array
    baseline: Array
    dead: Array
    zpd: Array
    dead_pixels: int
    border_step: float
    inner_step: float


def _quiet_bands(cube: Cube, sample: Array) -> slice:
    """The stretch in which the pixels differ least: where the sample does not absorb and the source is bright."""
    spacing = np.ptp(cube.wavenumbers) / max(1, cube.shape[0] - 1) or 1.0
    count = int(min(cube.shape[0], max(5, _QUIET_WIDTH / spacing), 128))
    spread = sample.std(axis=1, dtype=np.float64)
    if cube.variable == "single_beam":
        spread /= np.abs(sample.mean(axis=1)) + 1e-30
    first = int(np.convolve(spread, np.ones(count), "valid").argmin())
    return slice(first, first + count)


def _step(a: Array, b: Array) -> float:
    """The typical difference between two neighbouring lines. The median is blind to the sample's own edges."""
    difference = (a - b)[np.isfinite(a - b)]
    return abs(float(np.median(difference))) if difference.size else math.nan


def _rms(steps: list[float]) -> float:
    known = np.array(steps)[np.isfinite(steps)]
    return float(np.sqrt(np.mean(known**2))) if known.size else math.nan


def assess(cube: Cube, sample: Array) -> Quality:
    bands = _quiet_bands(cube, sample)
    quiet = Cube(cube.store, (cube.wavenumbers[bands.start], cube.wavenumbers[bands.stop - 1]))
    count, (height, width) = quiet.shape[0], cube.store.acquisition.tile_shape
    tilt = np.linspace(-1, 1, count, dtype=np.float32)[:, None, None]
    maps = Binned(4, cube.shape[1:], binning_for(cube.shape[1:]))
    dead_pixels, border_steps, inner_steps = 0, [], []
    # A tile's last column and last row, until its neighbours have been seen
    edges: dict[tuple[int, int, int], Array] = {}
    for (_, rows, columns), block in quiet.blocks(depth=count):
        baseline = block.mean(axis=0)
        block -= baseline
        block -= tilt * ((block * tilt).sum(axis=0) / np.square(tilt).sum())
        noise = np.sqrt(np.square(block).sum(axis=0) / (count - 2)) if count > 2 else np.full_like(baseline, np.nan)
        dead = np.isnan(baseline).astype(np.float32)
        for i, j in np.ndindex(baseline.shape[0] // height, baseline.shape[1] // width):
            row, column, pixels = (
                rows.start // height + i,
                columns.start // width + j,
                cube.store.acquisition.region(i, j),
            )
            if cube.store.tile_status[row, column]:
                dead[pixels] = np.nan
                continue
            for axis, lines in enumerate((baseline[pixels], baseline[pixels].T)):
                earlier = edges.pop((axis, row, column), None)
                border_steps += [] if earlier is None else [_step(lines[0], earlier)]
                inner_steps += [_step(lines[len(lines) // 2], lines[len(lines) // 2 - 1])] if len(lines) > 1 else []
                edges[axis, row + 1 - axis, column + axis] = lines[-1].copy()
        dead_pixels += int(np.nansum(dead, dtype=np.float64))
        maps.add(
            slice(None),
            rows,
            columns,
            np.stack([noise, baseline, dead, cube.store.group["zpd"][rows, columns]]),
        )
    noise, baseline, dead, zpd = maps.mean
    limits = float(quiet.wavenumbers[0]), float(quiet.wavenumbers[-1])
    return Quality(limits, noise, baseline, dead, zpd, dead_pixels, _rms(border_steps), _rms(inner_steps))
