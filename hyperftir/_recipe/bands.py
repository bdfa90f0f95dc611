"""Which bands a range of wavenumbers keeps."""

import math

import numpy as np

from hyperftir._arrays import Array
from hyperftir._errors import HyperftirError, warn
from hyperftir._recipe.options import checked_range


def bands_within(wavenumbers: Array, bounds: tuple[float, float] | None, source: str, *, asked: bool = True) -> slice:
    """The ascending wavenumbers between the bounds. A user who `asked` for more than there is gets a warning."""
    if bounds is None:
        return slice(0, len(wavenumbers))
    low, high = checked_range(bounds)
    first, last = wavenumbers[[0, -1]]
    steps = np.diff(wavenumbers) if len(wavenumbers) > 1 else np.ones(1)
    # The slack keeps a band whose wavenumber was rounded on its way here.
    slack = 0.01 * steps.min()
    start = np.searchsorted(wavenumbers, low - slack)
    stop = np.searchsorted(wavenumbers, high + slack, "right")
    if stop <= start:
        raise HyperftirError(
            f"{source}: no band lies between {low:g} and {high:g} cm-1. The spectrum runs from {first:.1f} to "
            f"{last:.1f} cm-1 in steps of {np.median(steps):.4g}. Choose another `--range`."
        )
    # Only if another band would have fitted. Zero and infinity ask for whatever there is.
    if asked and (0 < low <= first - steps[0] or last + steps[-1] <= high < math.inf):
        warn(
            f"{source}: `--range {low:g} {high:g}` reaches beyond the spectrum, which runs from {first:.1f} to "
            f"{last:.1f} cm-1. The result runs from {wavenumbers[start]:.1f} to {wavenumbers[stop - 1]:.1f}."
        )
    return slice(int(start), int(stop))
