"""The last pass over spectra before they are written: rounding them, binning them, and each band's statistics.

NumPy defines it. A compiled loop does the same sums in the same order, so both give the same bits.
"""

import math
from collections.abc import Callable, Iterator
from functools import cache
from typing import cast

import numpy as np

from hyperftir._arrays import Array, scratch

# Each level of an overview has the means of so many pixels, each way, of the one before.
BIN = 4
# From here up a float32 is a whole number, and so needs no rounding.
_WHOLE = 2.0**23
# Smaller tiles are not worth loading Numba for.
_COMPILED_VALUES = 2**22
# (values, step, binned, sums): see `_finish`
Finish = Callable[[Array, float, Array, Array], None]


def step_for(tolerance: float) -> float:
    """The largest power of two that rounds within the tolerance. Its multiples end in zero bits, which compress."""
    return 2.0 ** min(100, math.frexp(tolerance)[1]) if tolerance > 2.0**-100 else 0


def round_to(values: Array, step: float) -> None:
    """Round float32 values in place to multiples of a power of two. Adding zero makes -0 into 0."""
    with np.errstate(all="ignore"):
        rounded = np.rint(values * np.float32(1 / step)) * np.float32(step) + np.float32(0)
        np.copyto(values, rounded, where=abs(values) < _WHOLE * step)


def _finish(values: Array, step: float, binned: Array, sums: Array) -> None:
    """Round (planes, rows, columns) in place, unless `step` is 0. Then sum up those that are finite.

    `binned` gets their means. `sums` is (planes, 4, columns): an origin, which keeps the digits of a small spread,
    and each column's count, sum and sum of squares about it.
    """
    if step:
        round_to(values, step)
    with np.errstate(all="ignore"):
        known = np.isfinite(values)
        plain = np.where(known, values, np.float32(0))
        about = np.where(known, values - plain[:, :1, :1], np.float32(0))
        sums[:, 0] = plain[:, 0, :1]
        for number, terms in enumerate((known.astype(np.float32), about, about * about), 1):
            sums[:, number] = terms.cumsum(axis=1)[:, -1]
        binned[...] = _in_bins(plain) / _in_bins(known.astype(np.float32)) + np.float32(0)
        binned[np.isnan(binned)] = np.nan  # processors differ in the sign that they give it


def _in_bins(values: Array) -> Array:
    down = values[:, ::BIN] + values[:, 1::BIN] + values[:, 2::BIN] + values[:, 3::BIN]
    return np.asarray(down[..., ::BIN] + down[..., 1::BIN] + down[..., 2::BIN] + down[..., 3::BIN])


def _finish_in_loops(values: Array, step: float, binned: Array, sums: Array) -> None:
    planes, rows, columns = values.shape
    zero = np.float32(0)
    one = np.float32(1)
    spacing = np.float32(step)
    inverse = np.float32(1 / step) if step else zero
    limit = np.float32(_WHOLE * step)
    totals = np.empty(columns, np.float32)
    counts = np.empty(columns, np.float32)
    for plane in range(planes):
        if step:
            flat = values[plane].reshape(-1)
            for at in range(len(flat)):
                value = flat[at]
                flat[at] = np.rint(value * inverse) * spacing + zero if abs(value) < limit else value
        origin = values[plane, 0, 0] if np.isfinite(values[plane, 0, 0]) else zero
        sums[plane] = zero
        sums[plane, 0] = origin
        count, total, squares = sums[plane, 1], sums[plane, 2], sums[plane, 3]
        for band in range(rows // BIN):
            strip = values[plane, band * BIN : (band + 1) * BIN]
            for x in range(columns):
                in_bin = known_in_bin = zero
                about, squared = total[x], squares[x]
                for y in range(BIN):
                    value = strip[y, x]
                    is_known = abs(value) < np.float32(np.inf)
                    in_bin += value if is_known else zero
                    known_in_bin += one if is_known else zero
                    deviation = value - origin if is_known else zero
                    about += deviation
                    squared += deviation * deviation
                totals[x], counts[x] = in_bin, known_in_bin
                total[x], squares[x] = about, squared
                count[x] += known_in_bin
            means = binned[plane, band]
            for x in range(columns // BIN):
                at = x * BIN
                known_in_bin = counts[at] + counts[at + 1] + counts[at + 2] + counts[at + 3]
                mean = (totals[at] + totals[at + 1] + totals[at + 2] + totals[at + 3]) / known_in_bin
                means[x] = mean + zero if mean == mean else np.float32(np.nan)


@cache
def _compiled() -> Finish:
    try:
        import numba

        signature = "void(f4[:, :, ::1], f8, f4[:, :, ::1], f4[:, :, ::1])"
        try:
            return cast(Finish, numba.njit(signature, nogil=True, error_model="numpy", cache=True)(_finish_in_loops))
        except Exception:  # no writable folder, a full disk, or a damaged cache file
            return cast(Finish, numba.njit(signature, nogil=True, error_model="numpy")(_finish_in_loops))
    except Exception:  # compilers fail in ways that cannot be listed
        return _finish


def finisher(tile: tuple[int, int, int]) -> Finish:
    """The quickest way to finish the chunks of such a tile."""
    return _compiled() if math.prod(tile) >= _COMPILED_VALUES else _finish


def moments_of(sums: Array) -> Array:
    """(3, planes): the count, the mean and the sum of squared deviations, from (strips, planes, 4, columns) sums."""
    with np.errstate(all="ignore"):
        counts, totals, squares = np.moveaxis(sums[:, :, 1:].sum(axis=3, dtype=np.float64), 2, 0)
        offsets = totals / np.maximum(counts, 1)
        means = sums[:, :, 0, 0] + offsets
        mean = (counts * means).sum(axis=0) / np.maximum(counts.sum(axis=0), 1)
        spread = np.maximum(squares - totals * offsets, 0) + counts * (means - mean) ** 2
        return np.array([counts.sum(axis=0), mean, spread.sum(axis=0)], np.float32)


class Gatherer:
    """Finishes a tile of this `shape` a `chunk` at a time, and gathers its overview at these `levels` on the way."""

    def __init__(
        self, shape: tuple[int, int, int], chunk: tuple[int, int, int], step: float, levels: tuple[int, ...]
    ) -> None:
        self._step = step
        self._levels = levels
        self._planes, self._rows, width = chunk
        if levels:
            strips = shape[1] // self._rows
            self._finish = finisher(shape)
            self._binned = scratch("binned strips", (strips, shape[0], self._rows // BIN, width // BIN))
            self._sums = scratch("sums of strips", (strips, shape[0], 4, width))

    def finished(self, strip: int, chunks: Array) -> Iterator[Array]:
        """The chunks of one strip, each rounded in place as it is asked for."""
        for number, chunk in enumerate(chunks):
            run = slice(number * self._planes, (number + 1) * self._planes)
            if self._levels:
                self._finish(chunk, self._step, self._binned[strip, run], self._sums[strip, run])
            elif self._step:
                round_to(chunk.view(np.float32), self._step)
            yield chunk

    def chunks(self) -> Iterator[Array]:
        """The overview: each level's runs of planes, the finest first, and last the tile's `moments_of`."""
        moments = moments_of(self._sums)
        strips, depth, rows, width = self._binned.shape
        level = scratch("finest level", (depth, strips * rows, width))
        level.reshape(depth, strips, rows, width)[...] = self._binned.swapaxes(0, 1)
        factor = BIN
        while factor <= self._levels[-1]:
            coarser = np.empty((depth, *(side // BIN for side in level.shape[1:])), np.float32)
            if factor < self._levels[-1]:
                self._finish(level, self._step, coarser, scratch("sums of a level", (depth, 4, level.shape[2])))
            elif self._step:
                round_to(level, self._step)
            if factor in self._levels:
                yield from level.reshape(-1, self._planes, *level.shape[1:])
            level = coarser
            factor *= BIN
        yield moments
