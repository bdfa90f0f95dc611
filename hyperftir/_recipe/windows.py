"""Apodization windows."""

import numpy as np

from hyperftir._arrays import Array
from hyperftir._recipe.options import COSINE_SUMS, POLYNOMIALS, parse_window


def apodization(window: str, x: Array) -> Array:
    """The named window at `x`, the path difference over the window's half-width. Zero beyond |x| = 1."""
    name, parameter = parse_window(window)
    u = np.minimum(np.abs(x), 1.0)
    if name in COSINE_SUMS:
        shape = np.sum([a * np.cos(k * np.pi * u) for k, a in enumerate(COSINE_SUMS[name])], axis=0)
    elif name in POLYNOMIALS:
        shape = np.polynomial.polynomial.polyval(1 - u**2, POLYNOMIALS[name])
    elif parameter is None:
        shape = 1 - u if name == "triangular" else np.ones_like(u)
    elif name == "kaiser":
        shape = np.i0(parameter * np.sqrt(1 - u**2)) / np.i0(parameter)
    else:
        shape = np.minimum(1, (1 - u) / (1 - parameter))
    return np.where(np.abs(x) <= 1, shape, 0.0)


def bohman(x: Array) -> Array:
    """The phase window of `precise`.

    Like the triangle, its line shape is never negative, so a strong line cannot flip a weak neighbour's sign.
    Its wings are far shorter, which leaves less phase error under strong bands.
    """
    u = np.minimum(np.abs(x), 1.0)
    return np.where(u < 1, (1 - u) * np.cos(np.pi * u) + np.sin(np.pi * u) / np.pi, 0.0)
