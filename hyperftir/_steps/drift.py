"""Telling the user when the ZPD's drift spoils the result."""

import math
from pathlib import Path

import numpy as np

from hyperftir._arrays import Array
from hyperftir._errors import log
from hyperftir._recipe.plan import plan_for
from hyperftir._recipe.recipe import Recipe

_VISIBLE_SEAM = 1e-3


def comment_on_zpd(source: Path, recipe: Recipe, centres: Array) -> None:
    """`centres` holds each tile's median ZPD, and NaN where a tile shows no centreburst."""
    plan, found = plan_for(recipe), centres[np.isfinite(centres)]
    if not plan.burst_half_width:
        return
    if not found.size or np.abs(found).max() > plan.reach:
        log.warning(
            "%s: %s within %d samples of the nominal ZPD, so the spectra may be wrong. Try --zpd search.",
            source,
            "some tiles have no centreburst" if found.size else "there is no centreburst",
            plan.reach,
        )
    elif recipe.ramp and not plan.follows_zpd and recipe.phase != "forman":
        # A ramp that is d samples off centre scales the single beam by 1 + d / (the short side).
        drift = float(np.ptp(found))
        seam = drift / min(recipe.points_before, recipe.points_after) / math.log(10)
        if seam > _VISIBLE_SEAM:
            log.warning(
                "%s: the ZPD drifts by %.1f samples between tiles, which leaves seams of about %.1g absorbance. "
                "--preset precise removes them.",
                source,
                drift,
                seam,
            )
