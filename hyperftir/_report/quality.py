"""How good the data are: noise, dead pixels, the ZPD and seams."""

import math
from dataclasses import dataclass

import numpy as np

from hyperftir._arrays import Array, patches
from hyperftir._cube.reader import Cube
from hyperftir._model.labels import has_data
from hyperftir._report.reduction import Binned, binning_for, runs

_QUIET_WIDTH = 100.0  # cm-1


@dataclass(frozen=True)
class Quality:
    """Noise and baseline are measured from `quiet[0]` to `quiet[1]` cm-1. A step is NaN if there is no border."""

    quiet: tuple[float, float]
    noise: Array
    baseline: Array
    dead: Array
    zpd: Array | None
    dead_pixels: int
    border_step: float
    inner_step: float


def _quiet_bands(cube: Cube, sample: Array) -> slice:
    """The stretch in which the pixels differ least: where the sample does not absorb and the source is bright."""
    spacing = float(np.median(np.diff(cube.wavenumbers))) if cube.shape[0] > 1 else 0
    count = int(min(cube.shape[0], max(5, _QUIET_WIDTH / (spacing or 1)), 128))
    spread = sample.std(axis=1, dtype=np.float64)
    if cube.variable == "single_beam":
        spread /= np.abs(sample.mean(axis=1)) + 1e-30
    # A stretch with masked bands, or across a gap in the axis, is a last resort.
    widths = cube.wavenumbers[count - 1 :] - cube.wavenumbers[: cube.shape[0] - count + 1]
    totals = np.convolve(spread, np.ones(count), "valid")
    first = int(np.lexsort((totals, widths > 1.5 * count * spacing, np.isnan(totals)))[0])
    return slice(first, first + count)


def _step(a: Array, b: Array) -> float:
    """The typical difference between two neighbouring lines. The median is blind to the sample's own edges."""
    known = np.isfinite(a) & np.isfinite(b)
    difference = a[known] - b[known]
    return abs(float(np.median(difference))) if difference.size else math.nan


def _rms(steps: list[float]) -> float:
    known = np.array(steps)[np.isfinite(steps)]
    return float(np.sqrt(np.mean(known**2))) if known.size else math.nan


class _Steps:
    """The steps between neighbouring lines along one axis: across each tile border, and in each tile's middle."""

    def __init__(self, tiles: Array, length: int) -> None:
        spans = runs(tiles)
        self._borders = [span.start for span in spans[1:]]
        self._middles = [(span.start + span.stop) // 2 for span in spans if span.stop - span.start > 1]
        wanted = {line - before for line in self._borders + self._middles for before in (0, 1)}
        self._lines = {line: np.full(length, np.nan, np.float32) for line in wanted}

    def add(self, lines: slice, along: slice, values: Array) -> None:
        for line in self._lines.keys() & range(lines.start, lines.stop):
            self._lines[line][along] = values[line - lines.start]

    def measure(self, tiles_along: Array) -> tuple[list[float], ...]:
        return tuple(
            [_step(self._lines[at][span], self._lines[at - 1][span]) for at in lines for span in runs(tiles_along)]
            for lines in (self._borders, self._middles)
        )


def assess(cube: Cube, sample: Array) -> Quality:
    quiet = cube.part((_quiet_bands(cube, sample), slice(None), slice(None)))
    count, height, width = quiet.shape
    down, across = cube.tile_numbers or (np.zeros(height, np.intp), np.zeros(width, np.intp))
    tilt = (quiet.wavenumbers - quiet.wavenumbers.mean()).astype(np.float32)[:, None, None]
    maps, dead_pixels = Binned(4, (height, width), binning_for((height, width))), 0
    between_rows, between_columns = _Steps(down, width), _Steps(across, height)
    for (_, rows, columns), block in quiet.blocks(whole_spectra=True):
        with np.errstate(all="ignore"):
            baseline = block.mean(axis=0)
            rest = block - baseline
            rest -= tilt * ((rest * tilt).sum(axis=0) / np.square(tilt).sum())
            noise = np.sqrt(np.square(rest).sum(axis=0) / (count - 2 if count > 2 else np.nan))
        dead = np.isnan(baseline).astype(np.float32)
        if cube.tile_status is not None:
            dead[~has_data(cube.tile_status[np.ix_(down[rows], across[columns])])] = np.nan
        dead_pixels += int(np.nansum(dead, dtype=np.float64))
        between_rows.add(rows, columns, baseline)
        between_columns.add(columns, rows, baseline.T)
        maps.add(slice(0, 3), rows, columns, np.stack([noise, baseline, dead]))
    shifts = cube.maps.get("zpd")
    for rows, columns in patches((height, width), 2**22):
        if shifts:
            maps.add(slice(3, 4), rows, columns, shifts.read(rows, columns)[None])
    noise, baseline, dead, zpd = maps.mean
    steps = zip(between_rows.measure(across), between_columns.measure(down), strict=True)
    border, inner = (_rms(first + second) for first, second in steps)
    limits = float(quiet.wavenumbers[0]), float(quiet.wavenumbers[-1])
    return Quality(limits, noise, baseline, dead, zpd if shifts else None, dead_pixels, border, inner)
