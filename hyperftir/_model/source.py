"""A source: a grid of tiles with labels, whichever files hold it."""

from collections.abc import Callable, Collection, Iterable, Mapping
from dataclasses import dataclass, field, replace
from pathlib import Path
from typing import NamedTuple, Protocol

import google_crc32c
import numpy as np

from hyperftir._arrays import Array, moved
from hyperftir._errors import HyperftirError, listing, warn
from hyperftir._model.acquisition import Acquisition
from hyperftir._model.grid import Grid, Place, tile_name
from hyperftir._model.labels import Labels, Status, has_data
from hyperftir._model.summary import describe_tile


class Fault(NamedTuple):
    """Why a tile holds no data, or data that are not to be trusted."""

    status: Status
    message: str


def faults_in(tile_status: Array) -> dict[Place, Fault]:
    """The faults that a store's `tile_status` records."""
    found = {(row, column): Status(tile_status[row, column]) for row, column in np.argwhere(tile_status).tolist()}
    return {
        at: Fault(status, f"tile {describe_tile(at, status)} when the store was made") for at, status in found.items()
    }


class DamagedTileError(HyperftirError):
    """A file of the right size that turned out, when it was read, not to hold its tile."""


class Tile(Protocol):
    """One tile of a source. It is small and picklable, as it holds a path and opens the file only to read it."""

    def __hash__(self) -> int: ...

    @property
    def path(self) -> Path: ...

    @property
    def shape(self) -> tuple[int, int, int]: ...

    def read(self, buffer: Array | None = None) -> Array:
        """(points or bands, rows, columns), top row first.

        With a `buffer`, the result is on loan: a view of that or of the file itself, to be read and soon dropped.
        """
        ...

    def planes(self, numbers: list[int]) -> Array:
        """A few of its planes, read as cheaply as can be."""
        ...


def telling_planes(depth: int) -> list[int]:
    """The few planes by which a tile is recognised."""
    return sorted({0, depth // 8, depth // 2, depth - 1})


def fingerprint_of(planes: Array) -> str:
    """A checksum of values. The noise in a tile's `telling_planes` tells it from any other, however it is stored."""
    values = np.ascontiguousarray(planes, np.complex64 if planes.dtype.kind == "c" else np.float32)
    return f"{google_crc32c.value(values):08x}"


def fingerprint_of_tile(tile: Tile) -> str:
    return fingerprint_of(tile.planes(telling_planes(tile.shape[0])))


def name_of(tile: Tile, place: Place) -> str:
    """A tile's name for messages: its file's, where that tells it from the others."""
    has_its_own = tile_name(place) in tile.path.name or tile.path.suffix.lower() == ".seq"
    return tile.path.name if has_its_own else f"tile {tile_name(place)}"


class PixelMap(NamedTuple):
    """One number for each pixel, read by rows and columns."""

    dtype: str
    read: Callable[[slice, slice], Array]

    def cropped(self, rows: slice, columns: slice) -> "PixelMap":
        return PixelMap(self.dtype, lambda ys, xs: self.read(moved(ys, -rows.start), moved(xs, -columns.start)))


class CubeReader(Protocol):
    """Reads any rectangle of a cube. It is small and picklable, as it holds only a path."""

    def values(self, bands: slice, rows: slice, columns: slice) -> Array: ...

    def flags(self, rows: slice, columns: slice) -> Array | None: ...


@dataclass(frozen=True)
class VisibleImage:
    """A photograph of the sample.

    `rgb` is (rows, columns, 3) uint8, top row first. `y` and `x` are its pixel centres in µm.
    """

    name: str
    rgb: Array
    y: Array
    x: Array

    @property
    def pitch(self) -> tuple[float, float]:
        down, across = (float(np.ptp(centres)) / max(len(centres) - 1, 1) or 1.0 for centres in (self.y, self.x))
        return down, across

    @property
    def corner(self) -> tuple[float, float]:
        return float(self.y[0]) - self.pitch[0] / 2, float(self.x[0]) - self.pitch[1] / 2

    @property
    def size(self) -> tuple[float, float]:
        return len(self.y) * self.pitch[0], len(self.x) * self.pitch[1]


@dataclass(frozen=True)
class Source:
    """A measurement, opened. `path` is its header or its store. A place that is not in `tiles` has no data."""

    path: Path
    labels: Labels
    grid: Grid
    tiles: Mapping[Place, Tile]
    faults: Mapping[Place, Fault]
    visible: Callable[[], list[VisibleImage]] = list
    maps: Mapping[str, PixelMap] = field(default_factory=dict)
    # Only a store of spectra, which can be read in tiles other than its own
    cube: CubeReader | None = None
    # The status of the instrument's tiles, where those are not the tiles of `grid`
    measured_status: Array | None = None

    @property
    def acquisition(self) -> Acquisition:
        """The settings, which every source but a store of spectra is sure to have."""
        acquisition = Acquisition.from_attrs(self.labels.attrs)
        assert acquisition is not None
        return acquisition

    @property
    def measured_faults(self) -> list[Fault]:
        """What `measured_status` says is wrong."""
        return [] if self.measured_status is None else list(faults_in(self.measured_status).values())

    def faults_beyond(self, kept: Collection[Place] = ()) -> list[Fault]:
        """All that is known to be wrong, except with the tiles that a store has `kept` from an earlier run."""
        return [fault for place, fault in self.faults.items() if place not in kept] + self.measured_faults

    def touching(self, rows: slice, columns: slice) -> "Source":
        """The source with only the tiles that have a part in these pixels. The others are neither read nor faulty."""
        places = set(self.grid.places_within(rows, columns))
        tiles = {place: tile for place, tile in self.tiles.items() if place in places}
        faults = {place: fault for place, fault in self.faults.items() if place in places}
        status = self.measured_status
        if status is not None and (numbers := self.labels.tile_numbers):
            is_touched = np.zeros(status.shape, bool)
            is_touched[np.ix_(np.unique(numbers[0][rows]), np.unique(numbers[1][columns]))] = True
            status = status * is_touched
        return replace(self, tiles=tiles, faults=faults, measured_status=status)

    def only(self, place: Place) -> "Source":
        """One tile as a measurement of its own."""
        height, width = shape = self.grid.tile_shape
        attrs = {**self.labels.attrs, "tiles_down": 1, "tiles_across": 1}
        labels = replace(self.labels, y=self.labels.y[:height], x=self.labels.x[:width], attrs=attrs)
        return Source(self.path, labels, Grid(shape, shape), {(0, 0): self.tiles[place]}, {})


def report_faults(source: object, faults: Iterable[Fault], *, strict: bool) -> None:
    """Warn of faulty tiles, or refuse them."""
    empty, doubtful = list[str](), list[str]()
    for fault in faults:
        (doubtful if has_data(fault.status) else empty).append(fault.message)
    for messages, what, outcome, instead in (
        (empty, "no data", " and will be NaN", "get NaN there"),
        (doubtful, "data that cannot be trusted", "", "keep them with a mark in tile_status"),
    ):
        summary = f"{source}: {len(messages)} {'tile has' if len(messages) == 1 else 'tiles have'} {what}"
        if messages and strict:
            raise HyperftirError(
                f"{summary}: {listing(messages)}. Copy the files again, or drop `--strict` to {instead}."
            )
        if messages:
            warn(f"{summary}{outcome}: {listing(messages)}.")
