"""The mean and the ZPD on SIMD lanes. `_backends.centreburst` explains the method."""

import math

from hyperftir._backends.cpu.simd import (
    Mask,
    Pointer,
    Real,
    absolute,
    any_lane,
    fma,
    inline,
    larger,
    load,
    smaller,
    splat,
    stage,
    where,
)
from hyperftir._recipe.plan import BURST_CONTRAST, CENTROID_ROUNDS

# Lags correlated at once, so that no multiply-add waits for the one before
LAGS = 4


@inline
def is_finite(x: Real) -> Mask:
    return absolute(x) < math.inf


@inline
def mean_and_amplitude(x: Pointer, points: int, offset: Real) -> tuple[Real, Real]:
    """The mean, counted from `offset`, and the largest excursion. Both are NaN for a dead pixel."""
    even, odd, high, low = x[0] - offset if points & 1 else splat(0), splat(0), x[0], x[0]
    for i in range(points & 1, points, 2):
        a, b = x[i], x[i + 1]
        even, odd = even + (a - offset), odd + (b - offset)
        high, low = larger(high, larger(a, b)), smaller(low, smaller(a, b))
    mean = (even + odd) / points
    amplitude = larger((high - offset) - mean, mean - (low - offset))
    live = (low < high) & is_finite(mean) & is_finite(amplitude)
    return where(live, mean, math.nan), where(live, amplitude, math.nan)


@inline
def _taper(t: Real, centre: Real, per_width: Real) -> Real:
    u = (t - centre) * per_width
    parabola = larger(1 - u * u, 0)
    return parabola * parabola


@stage
def own_burst(x: Pointer, scale: Real, centre: int, quiet: int, half_width: int, reach: int, burst: Pointer) -> Real:
    """Put the tapered centreburst in `burst`, and return its centroid (NaN if there is none)."""
    count, per_width = 2 * half_width + 1, 1 / splat(half_width - reach)
    near, far = x + (centre - half_width), x + (quiet - half_width)
    energy, noise = splat(0), splat(0)
    for i in range(count):
        slope, far_slope = (near[i + 1] - near[i - 1]) * scale, (far[i + 1] - far[i - 1]) * scale
        burst[i] = slope
        energy, noise = fma(slope, slope, energy), fma(far_slope, far_slope, noise)
    centroid = splat(0)
    for _ in range(CENTROID_ROUNDS):
        t, moment, total = splat(-half_width), splat(0), splat(0)
        for i in range(count):
            weight = burst[i] * burst[i] * _taper(t, centroid, per_width)
            t, moment, total = t + 1, fma(weight, t, moment), total + weight
        centroid = moment / total
    t = splat(-half_width)
    for i in range(count):
        burst[i], t = burst[i] * _taper(t, centroid, per_width), t + 1
    return where(noise * BURST_CONTRAST < energy, centroid, math.nan)


@inline
def _support(burst: Pointer, count: int) -> tuple[int, int]:
    """The stretch outside which the taper has left zeros in every lane."""
    start, stop = 0, count
    while start < stop and not any_lane(splat(0) < absolute(burst[start])):
        start += 1
    while start < stop and not any_lane(splat(0) < absolute(burst[stop - 1])):
        stop -= 1
    return start, stop


@stage
def match_background(burst: Pointer, own: Real, half_width: int, source: Pointer, stride: int, work: Pointer) -> Real:
    """The ZPD by cross-correlation with the background's centreburst, which `source` points to."""
    count, background = 2 * half_width + 1, work + LAGS
    for i in range(LAGS):
        work[i] = background[count + i] = splat(0)
    for i in range(count):
        background[i] = load(source + i * stride)
    start, stop = _support(burst, count)
    their_start, their_stop = _support(background, count)
    moment, total = splat(0), splat(0)
    for lag in range(-half_width, half_width + 1, LAGS):
        r0 = r1 = r2 = r3 = splat(0)
        for i in range(max(start, their_start + lag), min(stop, their_stop + lag + LAGS - 1)):
            a, b = burst[i], background + (i - lag)
            r0, r1, r2, r3 = fma(a, b[0], r0), fma(a, b[-1], r1), fma(a, b[-2], r2), fma(a, b[-3], r3)
        for later, r in enumerate((r0, r1, r2, r3)):
            if lag + later <= half_width:
                moment, total = fma(r * r, lag + later, moment), fma(r, r, total)
    matched = load(source + count * stride) + moment / total
    return where(is_finite(own) & is_finite(matched), matched, own)
