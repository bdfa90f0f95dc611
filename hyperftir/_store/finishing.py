"""The last pass over spectra before they are written: rounding them, binning them, and each band's statistics.

NumPy defines it. A compiled loop does the same sums in the same order, so both give the same bits.
"""

import math
from collections.abc import Callable, Iterator
from typing import NamedTuple

import numpy as np

from hyperftir._arrays import Array, scratch, spans
from hyperftir._system.compiling import compiled

# Each level of an overview has the means of so many pixels, each way, of the one before.
BIN = 4
# From here up a float32 is a whole number, and so needs no rounding.
_WHOLE = 2.0**23
# Smaller tiles are not worth loading Numba for.
_COMPILED_VALUES = 2**22


class Kernels(NamedTuple):
    """`_finish` or its equal, and `packing.pack` if that can be had."""

    finish: Callable[[Array, float, Array, int, Array], None]
    pack: Callable[[Array, Array], int] | None


def step_for(tolerance: float) -> float:
    """The largest power of two that rounds within the tolerance. Its multiples end in zero bits, which compress."""
    return 2.0 ** min(100, math.frexp(tolerance)[1]) if tolerance > 2.0**-100 else 0


def round_to(values: Array, step: float) -> None:
    """Round float32 values in place to multiples of a power of two. Adding zero makes -0 into 0."""
    with np.errstate(all="ignore"):
        rounded = np.rint(values * np.float32(1 / step)) * np.float32(step) + np.float32(0)
        np.copyto(values, rounded, where=abs(values) < _WHOLE * step)


def _finish(values: Array, step: float, binned: Array, top: int, sums: Array) -> None:
    """Round (planes, rows, columns) in place, unless `step` is 0. Then sum up those that are finite.

    `binned` gets their means, from row `top` on. `sums` is (planes, 4): an origin, which keeps the digits of
    a small spread, and the count, sum and sum of squares about it.
    """
    if step:
        round_to(values, step)
    with np.errstate(all="ignore"):
        known = np.isfinite(values)
        plain = np.where(known, values, np.float32(0))
        about = np.where(known, values - plain[:, :1, :1], np.float32(0))
        sums[:, 0] = plain[:, 0, 0]
        for number, terms in enumerate((known.astype(np.float32), about, about * about), 1):
            sums[:, number] = terms.cumsum(axis=1)[:, -1].cumsum(axis=1)[:, -1]  # in the loops' order
        means = _in_bins(plain) / _in_bins(known.astype(np.float32)) + np.float32(0)
    # Processors differ in the sign that they give NaN.
    binned[:, top : top + means.shape[1]] = np.where(np.isnan(means), np.nan, means)


def _in_bins(values: Array) -> Array:
    down = values[:, ::BIN] + values[:, 1::BIN] + values[:, 2::BIN] + values[:, 3::BIN]
    return np.asarray(down[..., ::BIN] + down[..., 1::BIN] + down[..., 2::BIN] + down[..., 3::BIN])


def _finish_in_loops(values: Array, step: float, binned: Array, top: int, sums: Array) -> None:
    planes, rows, columns = values.shape
    zero = np.float32(0)
    one = np.float32(1)
    spacing = np.float32(step)
    inverse = np.float32(1 / step) if step else zero
    limit = np.float32(_WHOLE * step)
    count = np.empty(columns, np.float32)
    total = np.empty(columns, np.float32)
    squares = np.empty(columns, np.float32)
    # Of each column of each bin
    totals = np.empty(rows // BIN * columns, np.float32)
    counts = np.empty(rows // BIN * columns, np.float32)
    for plane in range(planes):
        flat = values[plane].reshape(-1)
        for at in range(len(flat) if step else 0):
            value = flat[at]
            flat[at] = np.rint(value * inverse) * spacing + zero if abs(value) < limit else value
        origin = flat[0] if np.isfinite(flat[0]) else zero
        count[:] = total[:] = squares[:] = zero
        for band in range(rows // BIN):
            for x in range(columns):
                in_bin = known_in_bin = zero
                about, squared = total[x], squares[x]
                for y in range(BIN):
                    value = flat[np.uintp((band * BIN + y) * columns + x)]
                    is_known = abs(value) < np.float32(np.inf)
                    in_bin += value if is_known else zero
                    known_in_bin += one if is_known else zero
                    deviation = value - origin if is_known else zero
                    about += deviation
                    squared += deviation * deviation
                totals[np.uintp(band * columns + x)] = in_bin
                counts[np.uintp(band * columns + x)] = known_in_bin
                total[x], squares[x] = about, squared
                count[x] += known_in_bin
        known = about = squared = zero
        for x in range(columns):
            known += count[x]
            about += total[x]
            squared += squares[x]
        for at, found in enumerate((origin, known, about, squared)):
            sums[plane, at] = found
        means = binned[plane, top : top + rows // BIN].reshape(-1)
        for x in range(len(means)):
            in_bin = known_in_bin = zero
            for at in range(BIN):
                in_bin += totals[np.uintp(BIN * x + at)]
                known_in_bin += counts[np.uintp(BIN * x + at)]
            mean = in_bin / known_in_bin
            means[x] = np.float32(np.nan) if np.isnan(mean) else mean + zero


def kernels_for(tile: tuple[int, int, int]) -> Kernels:
    """The quickest way to finish the chunks of such a tile."""
    is_large = math.prod(tile) >= _COMPILED_VALUES
    finish = (
        compiled(_finish_in_loops, "void(f4[:, :, ::1], f8, f4[:, :, ::1], intp, f4[:, ::1])") if is_large else None
    )
    if finish is None:
        return Kernels(_finish, None)
    from hyperftir._store.packing import pack

    return Kernels(finish, compiled(pack, "intp(u4[:, ::1], u1[::1])"))


def moments_of(sums: Array) -> Array:
    """(3, planes): the count, the mean and the sum of squared deviations, from (strips, planes, 4) sums."""
    with np.errstate(all="ignore"):
        origins, counts, totals, squares = np.moveaxis(sums.astype(np.float64), 2, 0)
        offsets = totals / np.maximum(counts, 1)
        means = origins + offsets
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
            self._finish = kernels_for(shape).finish
            self._binned = scratch("finest level", (shape[0], shape[1] // BIN, width // BIN))
            self._sums = np.empty((shape[1] // self._rows, shape[0], 4), np.float32)

    def finished(self, strip: int, values: Array) -> Iterator[Array]:
        """The chunks of one strip, one at a time, so that each is fetched from main memory only once."""
        for run in spans(0, len(values), self._planes):
            chunk = values[run]
            if not self._step:  # its checksum first, as that hides the wait for memory
                yield chunk
            if self._levels:
                self._finish(chunk, self._step, self._binned[run], strip * self._rows // BIN, self._sums[strip, run])
            elif self._step:
                round_to(chunk.view(np.float32), self._step)
            if self._step:
                yield chunk

    def chunks(self) -> Iterator[Array]:
        """The overview: each level's runs of planes, the finest first, and last the tile's `moments_of`."""
        moments = moments_of(self._sums)
        level = self._binned
        depth = len(level)
        factor = BIN
        while factor <= self._levels[-1]:
            coarser = np.empty((depth, *(side // BIN for side in level.shape[1:])), np.float32)
            if factor < self._levels[-1]:
                self._finish(level, self._step, coarser, 0, np.empty((depth, 4), np.float32))
            elif self._step:
                round_to(level, self._step)
            if factor in self._levels:
                yield from level.reshape(-1, self._planes, *level.shape[1:])
            level = coarser
            factor *= BIN
        yield moments
