"""A measurement as a grid of tiles, whichever files hold it."""

import enum
from collections.abc import Mapping
from dataclasses import dataclass
from pathlib import Path
from typing import NamedTuple, Protocol

from hyperftir._arrays import Array
from hyperftir._errors import HyperftirError, listing, warn
from hyperftir._io.acquisition import Acquisition

Place = tuple[int, int]


class Status(enum.IntEnum):
    """The values of a store's `tile_status`."""

    COMPLETE = 0
    MISSING = 1
    CUT = 2
    DAMAGED = 3


class Fault(NamedTuple):
    """Why a tile holds no data."""

    status: Status
    message: str


class DamagedTileError(HyperftirError):
    """A file of the right size that turned out, when it was read, not to hold its tile."""


class Tile(Protocol):
    """Small and picklable: it holds a path, and opens the file in the task that reads it."""

    @property
    def path(self) -> Path: ...

    @property
    def shape(self) -> tuple[int, int, int]: ...

    def read(self, buffer: Array | None = None) -> Array:
        """(points, rows, columns) float32, top row first.

        With a `buffer`, the result is on loan: a view of that or of the file itself, to be read and soon dropped.
        """
        ...


@dataclass(frozen=True)
class Measurement:
    """`path` is the header or the store. Each (row, column) of the grid is in `tiles` or in `faults`."""

    path: Path
    acquisition: Acquisition
    tiles: Mapping[Place, Tile]
    faults: Mapping[Place, Fault]

    @property
    def fault_messages(self) -> list[str]:
        return [fault.message for fault in self.faults.values()]


def report_faults(source: Path, messages: list[str], *, strict: bool) -> None:
    """Warn of tiles that hold no data, or refuse them."""
    if not messages:
        return
    summary = f"{source}: {len(messages)} {'tile has' if len(messages) == 1 else 'tiles have'} no data"
    if strict:
        raise HyperftirError(
            f"{summary}: {listing(messages)}. Copy the files again, or drop --strict to get NaN there."
        )
    warn(f"{summary} and will be NaN: {listing(messages)}.")


def stamp(path: Path) -> list[int]:
    """What shows that a file has changed."""
    status = path.stat()
    return [status.st_size, status.st_mtime_ns]
