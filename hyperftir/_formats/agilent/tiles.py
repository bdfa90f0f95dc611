"""Agilent data files (.seq, .drd, .dat, .dmd, .dms): a preamble, then float32 as [point][row][column]."""

import math
import struct
from collections.abc import Iterable, Iterator
from contextlib import contextmanager
from dataclasses import dataclass
from io import BufferedReader, FileIO
from pathlib import Path

import numpy as np

from hyperftir._arrays import Array, aligned
from hyperftir._errors import HyperftirError
from hyperftir._model.grid import Place
from hyperftir._model.source import DamagedTileError
from hyperftir._system.linux import mapped

PREAMBLE_BYTES = 1020
MAGIC = b"\x00rG\x00"
# Values between two rows of a tile that are read and dropped, rather than passed over
_MOST_SKIPPED = 2048
Shape = tuple[int, int, int]


@dataclass(frozen=True)
class AgilentTile:
    path: Path
    shape: Shape
    interferograms: bool = True
    may_be_mapped: bool = True

    @property
    def size(self) -> int:
        return PREAMBLE_BYTES + 4 * math.prod(self.shape)

    def read(self, buffer: Array | None = None) -> Array:
        with _reading(self.path), self.path.open("rb") as file:
            described = self.check_preamble(file.read(PREAMBLE_BYTES))
            data = self._content(file, buffer)
        # Windows sets a copy's size first, so an interrupted one ends in zeros. A detector has an offset.
        if described and (data[-1].any() or (not self.interferograms and data.any())):
            return data[:, ::-1]
        del data  # A kept traceback would keep the file mapped, and hold up whoever copies it again.
        cause = "ends in zeros, as an interrupted copy does" if described else "is not an Agilent data file"
        raise DamagedTileError(f"{self.path.name} {cause}")

    def planes(self, numbers: list[int]) -> Array:
        out = np.empty((len(numbers), *self.shape[1:]), "<f4")
        with _reading(self.path), self.path.open("rb") as file:
            for number, plane in zip(numbers, out, strict=True):
                file.seek(PREAMBLE_BYTES + number * plane.nbytes)
                _fill(plane, file, self.path)
        return out[:, ::-1]

    def _content(self, file: BufferedReader, buffer: Array | None) -> Array:
        if buffer is None:
            buffer = aligned(self.shape, "<f4")
        elif self.may_be_mapped and (whole := mapped(file, self.size)) is not None:
            return whole[PREAMBLE_BYTES:].view("<f4").reshape(self.shape)
        _fill(buffer, file, self.path)
        return buffer

    def check_preamble(self, preamble: bytes | None = None) -> bool:
        """Refuse a preamble that disagrees with the header. Returns False if the file has none."""
        if preamble is None:
            with self.path.open("rb") as file:
                preamble = file.read(PREAMBLE_BYTES)
        if len(preamble) < 28 or not preamble.startswith(MAGIC):
            return False
        points, width, height = struct.unpack_from("<I11xHH", preamble, 9)
        if (points, height, width) != self.shape:
            raise disagreement(self.path, f"holds {points} points of {width} x {height} pixels", self.shape)
        return True


@dataclass(frozen=True)
class StitchedTile:
    """A tile's part of a file that holds the whole mosaic."""

    file: AgilentTile
    place: Place
    shape: Shape

    @property
    def path(self) -> Path:
        return self.file.path

    def read(self, buffer: Array | None = None) -> Array:
        return self._read(range(self.shape[0]), aligned(self.shape, "<f4") if buffer is None else buffer)

    def planes(self, numbers: list[int]) -> Array:
        return self._read(numbers, np.empty((len(numbers), *self.shape[1:]), "<f4"))

    def _read(self, bands: Iterable[int], tile: Array) -> Array:
        (_, height, width), (_, rows, columns) = self.file.shape, self.shape
        corner = (height - (self.place[0] + 1) * rows) * width + self.place[1] * columns
        # Reading the neighbouring tiles' pixels too is quicker than a call for each row, unless they are many.
        whole_rows = np.empty((rows, width), "<f4") if width - columns <= _MOST_SKIPPED else None
        with _reading(self.path), self.path.open("rb", buffering=0) as file:
            for band, plane in zip(bands, tile, strict=True):
                runs = plane if whole_rows is None else [whole_rows.ravel()[: (rows - 1) * width + columns]]
                for row, run in enumerate(runs):
                    file.seek(PREAMBLE_BYTES + 4 * (corner + (band * height + row) * width))
                    _fill(run, file, self.path)
                if whole_rows is not None:
                    plane[...] = whole_rows[:, :columns]
        return tile[:, ::-1]


@contextmanager
def _reading(path: Path) -> Iterator[None]:
    try:
        yield
    except OSError as error:
        raise HyperftirError(
            f"{path}: cannot be read ({error.strerror}). Check the drive and the permissions, and run again."
        ) from error


def _fill(array: Array, file: BufferedReader | FileIO, path: Path) -> None:
    if file.readinto(array.data.cast("B")) != array.nbytes:
        raise HyperftirError(f"{path}: shrank after it was opened. Wait until it is copied, and run again.")


def disagreement(path: Path, found: str, shape: Shape) -> HyperftirError:
    return HyperftirError(
        f"{path}: {found}, but the header describes {shape[0]} points of {shape[2]} x {shape[1]} pixels. "
        "They are not from the same measurement, or one is damaged. Copy both again."
    )
