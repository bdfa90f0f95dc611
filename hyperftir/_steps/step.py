"""What a step is. A job passes each tile through its first steps as a stream of strips, and through the rest whole."""

from collections.abc import Callable, Iterator, Mapping
from dataclasses import dataclass, field
from pathlib import Path
from typing import TYPE_CHECKING, Any, ClassVar, NamedTuple, Protocol, TypeVar

import numpy as np

from hyperftir._arrays import Array
from hyperftir._model.grid import Place
from hyperftir._model.labels import Labels
from hyperftir._model.source import Fault, PixelMap

if TYPE_CHECKING:
    from hyperftir._cleaning.surveys import Survey

T = TypeVar("T")
Findings = Mapping[Place, Mapping[str, Any]]


class Strip(NamedTuple):
    """Some whole rows of a tile, as (points or bands, rows, columns). The values are on loan until the next strip."""

    rows: slice
    values: Array


@dataclass
class TileState:
    """What goes with a tile from step to step. `name` is its file's. `findings` must suit JSON."""

    place: Place
    name: str
    maps: dict[str, Array]
    findings: dict[str, Any] = field(default_factory=dict)

    def unflagged(self, values: Array) -> Array:
        flags = self.maps.get("pixel_flags")
        return np.ones(values.shape[1:], bool) if flags is None else np.asarray(flags == 0)


class TileFunction(Protocol):
    """Small and picklable, as it is sent with every tile."""

    def __call__(self, tile: TileState, strips: Iterator[Strip], buffer: Callable[[], Array]) -> Iterator[Strip]:
        """Yield a strip for each that comes in, with its values in a new `buffer()`."""
        ...


class Workers(Protocol):
    def call(self, function: Callable[..., T], *arguments: object) -> T:
        """Run one function where the tiles will run."""
        ...


class Started(NamedTuple):
    """If any of `files` changes, finished tiles are out of date."""

    function: TileFunction
    files: tuple[Path, ...] = ()


class Step:
    """Planning a step writes nothing. `maps` are the per-pixel maps that it fills, with their types."""

    maps: ClassVar[Mapping[str, str]] = {}

    @property
    def inputs(self) -> list[Path]:
        """What it reads besides the source, and so must never be replaced."""
        return []

    @property
    def is_on_gpu(self) -> bool:
        """Once it is settled."""
        return False

    def fingerprints(self) -> dict[str, str]:
        """Of whatever else decides its result, and is not among the attributes."""
        return {}

    def relabel(self, labels: Labels) -> Labels:
        """The cube after this step."""
        raise NotImplementedError

    def settle(self, workers: Workers) -> "Step":
        """The step with whatever depends on the workers decided, such as its backend."""
        return self

    def start(self, folder: Path) -> Started:
        """`folder` is for whatever the workers must read as a file."""
        raise NotImplementedError

    def faults(self, findings: Findings) -> dict[Place, Fault]:
        """Which of these tiles are not to be trusted."""
        return {}

    def review(self, findings: Findings) -> None:
        """Tell the user what else the tiles showed, once all are done."""


# From a whole tile, which may be on a GPU and may be changed in place, to the next
WholeTileFunction = Callable[[TileState, Array], Array]


class WholeTileStep:
    """A step that cleans spectra. `maps` are the per-pixel maps that it adds, with their types."""

    maps: ClassVar[Mapping[str, str]] = {}
    # Pixels along each side of the tile that become one
    shrinks = 1

    def relabel(self, labels: Labels) -> Labels:
        raise NotImplementedError

    def remap(self, name: str, image: PixelMap) -> PixelMap:
        """One of the source's own maps after this step."""
        return image

    def fit(self, survey: "Survey", tile: tuple[int, int, int]) -> "WholeTileStep":
        """The step with whatever depends on all tiles decided. `tile` is the shape of those that it is given."""
        return self

    @property
    def function(self) -> WholeTileFunction:
        """It is picklable."""
        raise NotImplementedError

    @property
    def fit_fingerprint(self) -> str:
        """Of what `fit` decided. Finished tiles are kept only if it is the same."""
        return ""
