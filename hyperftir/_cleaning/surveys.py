"""Looking at a cube's tiles before any of them is changed, wherever they are and whoever runs them."""

from collections.abc import Callable, Iterator, Sequence
from typing import Protocol

import numpy as np

from hyperftir._arrays import Array
from hyperftir._cleaning.gases import Gases
from hyperftir._model.grid import Place

_MATCHED_TILES = 8
# From a tile's (bands, rows, columns) and its unflagged pixels, an array on the host
Look = Callable[[Array, Array], Array]


class Survey(Protocol):
    """A cube's tiles, to be looked at before any of them is changed."""

    @property
    def places(self) -> Sequence[Place]: ...

    def __call__(self, purpose: str, look: Look, places: Sequence[Place]) -> Iterator[Array]:
        """The results in the order of `places`. A tile that cannot be read has none."""
        ...


def spread_out(count: int, among: int) -> Array:
    """Ascending numbers below `among`, evenly spread but in step with no grid."""
    if count >= among:
        return np.arange(among)
    return np.unique(((np.arange(count) + np.arange(count) * 0.6180339887 % 1) * among / count).astype(np.intp))


def some_of(places: Sequence[Place], count: int) -> list[Place]:
    return [places[at] for at in spread_out(count, len(places))]


def matched(gases: Gases, survey: Survey) -> Gases:
    """With the line shape that a few tiles show."""
    return gases.matched_to(
        list(survey("matching the gas reference", gases.tile_mean, some_of(survey.places, _MATCHED_TILES)))
    )
