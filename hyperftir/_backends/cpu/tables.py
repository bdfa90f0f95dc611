"""A plan as the kernel's tables."""

from functools import lru_cache
from typing import NamedTuple

import numpy as np

from hyperftir._arrays import Array
from hyperftir._backends.cpu import fft, interpolation
from hyperftir._backends.cpu.simd import VECTOR_BYTES
from hyperftir._backends.cpu.strips import AHEAD
from hyperftir._model.flags import NEAR
from hyperftir._recipe.plan import Plan


class Transform(NamedTuple):
    """One FFT, of `width` columns. Each holds `depth` samples, and then zeros.

    Column by column, `slots` says at which byte each sample is staged, and `windows` what multiplies it.
    `windows` has a row for each whole shift of the ZPD.
    """

    width: int
    depth: int
    centred: bool
    slots: Array
    windows: Array
    twiddles: Array


class Tables(NamedTuple):
    """`point_at` and `slot_of` pair points with slots. `places` are the bytes of the matrix at which bins end up.

    For each four slots, `near_slots` has a bit for those that hold a point near the ZPD.
    A phase bin below zero or beyond the Nyquist frequency is a conjugate, and has a `phase_signs` of -1.
    """

    signal: Transform
    stretch: Transform
    slots: int
    point_at: Array
    slot_of: Array
    near_slots: Array
    places: Array
    phase_bins: int
    phase_places: Array
    phase_signs: Array
    roots: Array = fft.COLUMN_ROOTS
    taps: Array = interpolation.taps()


def _by_column(points: int, width: int) -> Array:
    """The points' numbers, column by column. The last line is filled up with numbers from `points` on."""
    return np.arange(-(-points // width) * width).reshape(-1, width).T.ravel()


def _transform(plan: Plan, slot_of: Array, window: Array, points: int, length: int, centred: bool) -> Transform:
    width = length // fft.DEPTH
    samples = _by_column(points, width)
    used = np.minimum(samples, points - 1)
    shifts = np.arange(-plan.reach, plan.reach + 1) if plan.follows_zpd else np.zeros(1, np.intp)
    windows = window[plan.margin + used - shifts[:, None]] * (samples < points)
    if centred:
        windows = windows / interpolation.gain(used / length - fft.CENTRE)
    slots, twiddles = slot_of[used] * VECTOR_BYTES, fft.schedule(length).twiddles
    return Transform(width, len(samples) // width, centred, slots, windows.astype(np.float32, "C"), twiddles)


@lru_cache(maxsize=8)
def tables_for(plan: Plan) -> Tables:
    # A very short transform's bins are among those of a longer one.
    length = max(plan.fft_length, fft.SHORTEST)
    bins = np.arange(plan.first_bin, plan.first_bin + plan.bands) * (length // plan.fft_length)
    # Points are staged in the order in which the columns read them.
    point_at = _by_column(plan.points, length // fft.DEPTH)
    slot_of = np.argsort(point_at)
    # Spare slots repeat the point that the mean is counted from, and so add nothing to it.
    point_at = np.where(point_at < plan.points, point_at, plan.quiet_centre)

    # A magnitude is a spectrum corrected by its own phase.
    window, points = (plan.phase_window, plan.phase_span.stop) if plan.phase == "mertz" else (plan.window, plan.points)
    phase_length, phase_bins = length // interpolation.FACTOR, bins
    centred = phase_length >= fft.SHORTEST and points <= (fft.CENTRE + interpolation.REACH) * phase_length
    if centred:
        first, last = bins[[0, -1]] // interpolation.FACTOR + interpolation.NEIGHBOURS[[0, -1]]
        phase_bins = np.arange(first, last + 1) % phase_length
    else:
        phase_length = length
    mirror_images = phase_length - phase_bins
    signal = _transform(plan, slot_of, plan.window, plan.points, length, centred=False)
    is_signal = window is plan.window and not centred
    return Tables(
        signal=signal,
        stretch=signal if is_signal else _transform(plan, slot_of, window, points, phase_length, centred),
        slots=len(point_at),
        point_at=np.pad(point_at, (0, AHEAD)),
        slot_of=slot_of,
        near_slots=(np.abs(point_at - plan.centre) <= NEAR).reshape(-1, 4) @ np.array([1, 2, 4, 8], np.intp),
        places=fft.schedule(length).places[bins] * VECTOR_BYTES,
        phase_bins=len(phase_bins),
        phase_places=fft.schedule(phase_length).places[np.minimum(phase_bins, mirror_images)] * VECTOR_BYTES,
        phase_signs=np.where(mirror_images < phase_bins, -1, 1).astype(np.float32),
    )
