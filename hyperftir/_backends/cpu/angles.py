"""Angles on SIMD lanes, to float32's rounding."""

import math

from hyperftir._backends.cpu.simd import Real, absolute, fma, inline, larger, smaller, splat, where

# Adding and taking away this leaves a whole number.
_ROUNDER = 1.5 * 2**23
# atan(t) / t as a polynomial in t², to 2e-8 between 0 and 1 (Abramowitz and Stegun, 4.4.49)
_ATAN = (
    0.0028662257,
    -0.0161657367,
    0.0429096138,
    -0.07528964,
    0.1065626393,
    -0.1420889944,
    0.1999355085,
    -0.3333314528,
    1.0,
)


@inline
def phasor_of(turns: Real) -> tuple[Real, Real]:
    """exp(2πi turns), from the series at a quarter of the angle."""
    angle = (turns - ((turns + _ROUNDER) - _ROUNDER)) * (math.pi / 2)
    square = angle * angle
    sine = angle * fma(square, fma(square, fma(square, fma(square, 1 / 362880, -1 / 5040), 1 / 120), -1 / 6), 1)
    cosine = fma(square, fma(square, fma(square, fma(square, 1 / 40320, -1 / 720), 1 / 24), -1 / 2), 1)
    cosine, sine = fma(sine * -2, sine, 1), 2 * sine * cosine
    return fma(sine * -2, sine, 1), 2 * sine * cosine


@inline
def angle_of(re: Real, im: Real) -> Real:
    across, up = absolute(re), absolute(im)
    ratio = smaller(across, up) / larger(larger(across, up), 1e-37)
    angle = splat(0)
    for coefficient in _ATAN:
        angle = fma(angle, ratio * ratio, coefficient)
    angle = where(across < up, math.pi / 2 - angle * ratio, angle * ratio)
    angle = where(re < 0, math.pi - angle, angle)
    return where(im < 0, 0 - angle, angle)
