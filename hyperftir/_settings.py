"""What `convert` and `to_spectra` both settle before they start, so that they cannot disagree."""

from collections.abc import Callable, Iterable, Iterator
from contextlib import suppress
from typing import Any

import numpy as np

from hyperftir._arrays import Array
from hyperftir._backends.centreburst import burst_energy
from hyperftir._errors import HyperftirError
from hyperftir._io.labels import SPECTRA, identity
from hyperftir._io.measurement import DamagedTileError, Tile
from hyperftir._recipe.options import Options
from hyperftir._recipe.recipe import Recipe


def nominal_zpd(options: Options, stated: float, blocks: Callable[[], Iterable[Array]], source: str) -> float:
    """The ZPD's index: as the data state it, as the user gives it, or as the first live block shows it."""
    if not isinstance(options.zpd, str):
        return float(options.zpd)
    if options.zpd == "header":
        return stated
    for block in blocks():
        energy = burst_energy(block)
        if energy.any():
            return float(np.argmax(energy))
    raise HyperftirError(
        f"{source}: has no live pixel in which to search for the ZPD. Check the data, or give --zpd INDEX."
    )


def readable(tiles: Iterable[Tile]) -> Iterator[Array]:
    for tile in tiles:
        with suppress(DamagedTileError):
            yield tile.read()


def spectra_attrs(recipe: Recipe, backend: str, background: str) -> dict[str, Any]:
    return {**identity(SPECTRA), **recipe.attrs(), "backend": backend, "background": background}
