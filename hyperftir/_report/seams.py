"""Steps in the baseline at tile borders, told apart from the sample's own edges.

A seam is the same step all along a border, in one line of pixels, and leaves the bands' heights as they are. A sample's
edge varies along the border, or runs over several lines, or changes the bands.
"""

import math
from itertools import product
from typing import NamedTuple

import numpy as np

from hyperftir._arrays import Array
from hyperftir._report.reduction import runs

# Absorbance. Where a seam this large would not show, the border tells nothing.
_HIDDEN = 0.01


class Seams(NamedTuple):
    """`step` is the RMS over the borders that could be `judged`, of so many `borders`, and NaN if none could.

    A seam smaller than `limit` would not have shown.
    """

    step: float
    limit: float
    judged: int
    borders: int


class BorderLines:
    """The two lines of pixels on either side of each tile border along one axis: baselines, and one band's heights."""

    def __init__(self, tiles: Array, length: int) -> None:
        self._borders = [span.start for span in runs(tiles)[1:]]
        wanted = {line + offset for line in self._borders for offset in range(-2, 2)}
        self._lines = {line: np.full((2, length), np.nan, np.float32) for line in wanted}

    def add(self, lines: slice, along: slice, values: Array) -> None:
        for line in self._lines.keys() & range(lines.start, lines.stop):
            self._lines[line][:, along] = values[:, line - lines.start]

    def steps(self, tiles_along: Array) -> list[tuple[float, float]]:
        return [
            _seam(np.array([self._lines[border + offset][:, span] for offset in range(-2, 2)]))
            for border, span in product(self._borders, runs(tiles_along))
        ]


def _seam(lines: Array) -> tuple[float, float]:
    """From (4 lines, baseline and height, pixels). The step and the doubt about it, or NaN if the sample hides it."""
    before, across, after = np.diff(lines[..., np.isfinite(lines).all(axis=(0, 1))], axis=0).astype(np.float64)
    # What is left once the slope on both sides is allowed for, where the sample is the same on both
    step, change = across - (before + after) / 2
    unrest = np.maximum(abs(before), abs(after))
    if len(step) < 4:
        return math.nan, math.nan
    is_alike = abs(change) < 0.01 + abs(step) + 4 * np.median(unrest[1])
    is_calm = is_alike & (unrest[0] <= np.median(unrest[0]))
    if is_calm.sum() < max(2, len(step) / 8):
        return math.nan, math.nan
    size = abs(float(np.median(step[is_calm])))
    scatter = np.median(abs(step[is_calm] - np.median(step[is_calm]))) + np.median(unrest[0, is_calm])
    doubt = 6 * scatter / math.sqrt(is_calm.sum())
    return size if size > doubt else 0.0 if doubt < _HIDDEN else math.nan, doubt


def seams_of(borders: list[tuple[float, float]]) -> Seams:
    known = np.array([border for border in borders if not math.isnan(border[0])])
    if not known.size:
        return Seams(math.nan, math.nan, 0, len(borders))
    return Seams(float(np.sqrt(np.mean(known[:, 0] ** 2))), float(np.median(known[:, 1])), len(known), len(borders))
