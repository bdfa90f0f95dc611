"""From a background's values to the Reference that a backend divides by."""

from dataclasses import replace

import numpy as np

from hyperftir._arrays import Array, is_on_device, on_host, where_it_lives
from hyperftir._backends.blocks import Reference, row_by_row
from hyperftir._backends.centreburst import burst_of_block
from hyperftir._backends.selection import transform
from hyperftir._checks.background import beam_flags, check_interferograms
from hyperftir._checks.tiles import sampled
from hyperftir._recipe.options import RATIOS
from hyperftir._recipe.plan import Plan, background_plan, plan_for
from hyperftir._recipe.recipe import Recipe


def as_float32(block: Array, recipe: Recipe) -> Array:
    """Wider types lose their offset first, which would otherwise take most of float32's digits."""
    if block.dtype == np.float32:
        return block
    wide, first = block.astype(np.float64), plan_for(recipe).start
    with np.errstate(all="ignore"):
        return (wide - wide[first : first + 1]).astype(np.float32)


def make_reference(recipe: Recipe, backend: str, role: str, name: str, block: Array) -> Reference:
    """`block` is (points or bands, rows, columns) of interferograms, of a single beam, or of a phase.

    Interferograms that have a `name` are a whole background, and are judged as one.
    """
    block = block if backend == "cuda" else on_host(block)
    with where_it_lives(block):
        if role == "phase":
            return Reference(phase=block.astype(np.float32))
        if role == "single_beam":
            return Reference(block.astype(np.float32), flags=beam_flags(on_host(block)))
        block = as_float32(block, recipe)
        own = replace(recipe, phase="mertz") if recipe.phase == "stored" else recipe
        plan = background_plan(own)
        spectra = transform(backend, plan, block, Reference(), row_by_row)
        flags, amplitude = on_host(spectra.flags), on_host(spectra.centreburst)
        if name:
            check_interferograms(name, plan, on_host(sampled(block)), flags)
        beam = spectra.values if recipe.quantity in RATIOS else None
        reference = Reference(beam, burst_of_block(plan, _about_the_burst(plan, block), amplitude), flags=flags[None])
        if recipe.phase == "stored":
            reference.phase = transform(backend, background_plan(own, "phase"), block, Reference(), row_by_row).values
    return reference


def _about_the_burst(plan: Plan, block: Array) -> Array:
    """On the host. From a GPU come only the two short stretches that the centreburst is measured on."""
    if not is_on_device(block):
        return block
    host, reach = np.zeros(block.shape, np.float32), plan.burst_half_width + 1
    for centre in (plan.start + plan.centre, plan.start + plan.quiet_centre):
        stretch = slice(max(0, centre - reach), centre + reach + 1)
        host[stretch] = on_host(block[stretch])
    return host
