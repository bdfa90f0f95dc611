"""Telling the user when the ZPD's drift spoils the result."""

import math
from pathlib import Path

import numpy as np

from hyperftir._arrays import Array
from hyperftir._errors import log
from hyperftir._recipe.plan import plan_for
from hyperftir._recipe.recipe import Recipe

_VISIBLE_SEAM, _VISIBLE_OFFSET = 1e-3, 5e-3


def comment_on_zpd(source: Path, recipe: Recipe, centres: Array, background: float) -> None:
    """`centres` holds each sound tile's median ZPD, and NaN where it has no centreburst. So does `background`."""
    plan, found = plan_for(recipe), centres[np.isfinite(centres)]
    if not (plan.burst_half_width and centres.size):
        return
    if not found.size:
        log.warning("%s: no tile has a centreburst. Either the sample is opaque, or no light reached it.", source)
    elif recipe.ramp and not plan.follows_zpd and recipe.phase != "forman":
        # A ramp that is d samples off centre scales the single beam by 1 + d / (the short side).
        per_sample = 1 / min(recipe.points_before, recipe.points_after) / math.log(10)
        drift, offset = float(np.ptp(found)), abs(float(np.median(found)) - background)
        if drift * per_sample > _VISIBLE_SEAM:
            log.warning(
                "%s: the ZPD drifts by %.1f samples between tiles, which leaves seams of about %.1g absorbance. "
                "--preset precise removes them.",
                source,
                drift,
                drift * per_sample,
            )
        elif offset * per_sample > _VISIBLE_OFFSET:
            log.warning(
                "%s: the ZPD is %.1f samples from the background's, which moves the baseline by about %.1g "
                "absorbance. --preset precise corrects that.",
                source,
                offset,
                offset * per_sample,
            )
