"""Holding a few pixels of a backend's result against the reference, while it works."""

import numpy as np

from hyperftir._arrays import Array
from hyperftir._backends import numpy_backend
from hyperftir._backends.blocks import Reference, Spectra
from hyperftir._recipe.options import RATIOS
from hyperftir._recipe.plan import Plan

_PIXELS = 6
# In light, as a share of a spectrum's peak. Rounding leaves about 1e-7, and the next pixel's noise is far above this.
_TOLERANCE = 1e-5


def differs_from_reference(plan: Plan, block: Array, reference: Reference, out: Spectra) -> bool:
    """It takes two pixels, since rounding may tip one that lies at a threshold."""
    image = out.zpd.shape
    numbers = np.unique(np.linspace(0, out.zpd.size - 1, _PIXELS).astype(np.intp))
    rows, columns = np.unravel_index(numbers[None], image)
    theirs = reference.at(np.array([each[rows, columns] for each in reference.places or ()] or [numbers[None]] * 2))
    expected = Spectra.empty(plan, rows.shape)
    numpy_backend.run(plan, block[:, rows, columns], theirs, expected)
    with np.errstate(all="ignore"):
        ours, right = (_as_light(plan, values, theirs) for values in (out.values[:, rows, columns], expected.values))
        errors = np.where(np.isnan(right), 0, np.nan_to_num(abs(ours - right), nan=np.inf))
        # Where there is no light the phase is anything, so some bands may differ.
        share = 0.1 if plan.quantity == "phase" else 0.5
        typical = np.sort(errors, axis=0)[int(share * len(errors))]
        is_off = typical > _TOLERANCE * np.nan_to_num(abs(right)).max(axis=0) * (100 if plan.quantity == "phase" else 1)
    return bool((is_off & (expected.flags == 0)).sum() > 1)


def _as_light(plan: Plan, values: Array, reference: Reference) -> Array:
    if plan.quantity == "phase":
        return np.exp(1j * values)
    if plan.quantity not in RATIOS or reference.single_beam is None:
        return values
    return np.asarray((10.0**-values if plan.quantity == "absorbance" else values) * reference.single_beam)
