"""What `to_spectra` says of each block as it is computed."""

from dataclasses import dataclass

import numpy as np

from hyperftir._arrays import Array
from hyperftir._checks.summary import count_flags, sum_up_flags
from hyperftir._checks.tiles import CAUSES, excerpt, sampled, tile_status
from hyperftir._checks.traces import few_traces, find_sweeps, has_lines, looks_like_a_spectrum
from hyperftir._errors import warn
from hyperftir._model.flags import Flag
from hyperftir._model.labels import Status
from hyperftir._recipe.plan import Plan

# So few pixels of a mosaic may all be dead or opaque.
_FEW = 4
_CAUSES = CAUSES | {
    Status.ZPD_OUT_OF_REACH: "has its centreburst far from opd = 0. Correct opd, or give zpd='search' (--zpd search)"
}


@dataclass(frozen=True)
class BlockReview:
    """A block `is_whole` if it is all of the sample."""

    name: str
    background: str
    is_whole: bool
    of_agilent: bool
    seeks_sweeps: bool

    def __call__(self, plan: Plan, block: Array | None, own: Array, flags: Array) -> None:
        """`own` are the sample's flags, and `flags` have the background's too. A GPU's `block` is not looked at."""
        status = tile_status(own, None if block is None else excerpt(plan, sampled(block)))
        unlit = own.astype(np.uint16) & (Flag.NO_SIGNAL | Flag.NO_CENTREBURST) != 0
        traces = few_traces(block) if block is not None and not self.of_agilent else None
        subject = f"{self.name}: {'it' if self.is_whole else 'a part of it'}"
        if traces is not None and self.seeks_sweeps and find_sweeps(traces):
            warn(f"{subject} holds a forward and a backward sweep, which were transformed as one. Give sweeps=2.")
        elif traces is not None and looks_like_a_spectrum(traces):
            warn(f"{subject} has no centreburst, and looks like a finished spectrum. Give its interferogram.")
        elif status in _CAUSES:
            warn(f"{subject} {_CAUSES[status]}. The map pixel_flags shows where.")
        elif unlit.all() and self._expects_light(own.size) and not (block is not None and has_lines(few_traces(block))):
            warn(f"{subject} has no centreburst near opd = 0, only noise or nothing, so its spectra mean little.")
        if self.is_whole:
            sum_up_flags(self.name, self.background, [{"name": "", "flags": count_flags(flags)}])

    def _expects_light(self, pixels: int) -> bool:
        """Some pixels or tiles of an image may be opaque, and all of them if a background shows that opd is right."""
        if self.of_agilent:
            return self.is_whole and pixels > _FEW and not self.background
        return pixels == 1 and self.is_whole if self.background else True
