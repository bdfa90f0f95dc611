"""The flags of a whole mosaic in one short message."""

import logging
from collections import Counter
from collections.abc import Mapping
from typing import Any

import numpy as np

from hyperftir._arrays import Array
from hyperftir._errors import listing, log
from hyperftir._model.flags import MEANINGS

FLAG_WORDS = {
    "no_signal": "with no signal",
    "no_centreburst": "with no centreburst (opaque)",
    "zpd_out_of_reach": "with the ZPD out of reach",
    "clipped": "clipped",
    "spike": "with a spike",
    "zeros": "with zeros in place of data",
}
# No sample and no ordinary detector causes these.
_ALARMING = ("spike", "zeros")


def count_flags(flags: Array) -> dict[str, int]:
    flagged = flags[flags != 0].astype(np.uint16)
    return {name: count for name, mask in MEANINGS.items() if (count := int(np.count_nonzero(flagged & mask)))}


def sum_up_flags(source: str, background: str, tiles: list[Mapping[str, Any]]) -> None:
    """Each tile has its `name` and its counts of `flags`."""
    own, theirs = Counter[str](), Counter[str]()
    by_file = Counter[str]()
    for tile in tiles:
        for name, count in tile["flags"].items():
            if name in FLAG_WORDS:
                own[name] += count
                by_file[tile["name"]] += count
            else:  # the same detector pixels in every tile
                theirs |= {name.removeprefix("background_"): count}
    files = listing([name for name, _ in by_file.most_common()], 3)
    parts = [
        ", ".join(f"{counts[name]:,} {words}" for name, words in FLAG_WORDS.items() if counts[name]) + where
        for counts, where in ((own, f" in {files}" * bool(files)), (theirs, f" in the background, {background}"))
        if counts
    ]
    if parts:
        level = logging.WARNING if any(own[name] or theirs[name] for name in _ALARMING) else logging.INFO
        log.log(level, "%s: flagged pixels: %s. The map pixel_flags shows them.", source, "; ".join(parts))
