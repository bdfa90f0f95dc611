"""One tile as one shard, which is Zarr's word for a file that holds many chunks. It is written and read here.

Zarr's own sharding codec copies a tile several times, which costs as much as transforming it. A strip that
the kernel has just filled is already a run of whole chunks, so it goes to the file as it is.
"""

import math
from collections.abc import Iterable
from dataclasses import dataclass
from itertools import product
from pathlib import Path
from typing import Any, BinaryIO

import google_crc32c
import numpy as np

from hyperftir._arrays import PAGE, Array, aligned, scratch, spans
from hyperftir._model.grid import Place
from hyperftir._model.source import DamagedTileError
from hyperftir._system.streaming import Stream

_CHUNK_BYTES = 2**19
_STRIP_PIXELS = 4096
# From here up a chunk's checksum gets a page of its own, which keeps the next chunk fit for direct writing.
_PADDED_BYTES = 2**17
# In a shard's index: a chunk that Zarr left out, as it holds only NaN
_ABSENT = 2**64 - 1
BLOSC: dict[str, Any] = {"cname": "zstd", "clevel": 1}


@dataclass(frozen=True)
class ShardLayout:
    """A tile of (depth, height, width), cut into strips of so many `rows`, and each strip into runs of `planes`."""

    tile: tuple[int, int, int]
    planes: int
    rows: int
    dtype: str
    compressed: bool
    checksummed: bool = True

    @classmethod
    def for_tile(cls, tile: tuple[int, int, int], dtype: str = "float32", compressed: bool = False) -> "ShardLayout":
        depth, height, width = tile
        rows = max(count for count in range(1, max(1, _STRIP_PIXELS // width) + 1) if height % count == 0)
        runs = -(-depth // max(1, _CHUNK_BYTES // (rows * width * np.dtype(dtype).itemsize)))
        return cls(tile, -(-depth // runs), rows, dtype, compressed)

    @property
    def depth(self) -> int:
        return self.tile[0]

    @property
    def chunk(self) -> tuple[int, int, int]:
        return self.planes, self.rows, self.tile[2]

    @property
    def shard(self) -> tuple[int, int, int]:
        return -(-self.depth // self.planes) * self.planes, self.tile[1], self.tile[2]

    @property
    def strip(self) -> tuple[int, int, int]:
        return self.shard[0], self.rows, self.tile[2]

    @property
    def strips(self) -> list[slice]:
        return list(spans(0, self.tile[1], self.rows))

    @property
    def index_shape(self) -> tuple[int, int, int]:
        """For each run of each strip, a chunk's offset and its length."""
        return self.shard[0] // self.planes, self.tile[1] // self.rows, 2

    @property
    def raw_bytes(self) -> int:
        return math.prod(self.shard) * np.dtype(self.dtype).itemsize


def shard_path(store: Path, variable: str, place: Place) -> Path:
    return store.joinpath(variable, "c", "0", str(place[0]), str(place[1]))


def file_checksum(path: Path) -> str:
    total = 0
    with path.open("rb") as file:
        while piece := file.read(2**22):
            total = google_crc32c.extend(total, piece)
    return f"{total:08x}"


def _checksum(data: bytes | Array) -> bytes:
    return int(google_crc32c.value(data)).to_bytes(4, "little")


def with_checksum(data: bytes) -> bytes:
    """The data and then their checksum, as Zarr's crc32c codec writes them."""
    return data + _checksum(data)


def _blosc() -> Any:
    from numcodecs import Blosc

    return Blosc(shuffle=Blosc.SHUFFLE, **BLOSC)


def _digest(checksums: list[bytes]) -> str:
    """One checksum of a shard's chunks, strip by strip. It tells one sound shard from another."""
    return _checksum(b"".join(checksums)).hex()


def write_shard(file: Stream, layout: ShardLayout, strips: Iterable[Array]) -> str:
    """Write strips of shape `layout.strip`, top first, and return their digest. Spare planes are set here."""
    index = np.empty(layout.index_shape, "<u8")
    checksums = []
    size = layout.raw_bytes // math.prod(index.shape[:2])
    room = PAGE if size >= _PADDED_BYTES and size % PAGE == 0 else 4
    if not layout.compressed:
        file.reserve(layout.raw_bytes + room * math.prod(index.shape[:2]))
    for entries, strip in zip(index.swapaxes(0, 1), strips, strict=True):
        strip[layout.depth :] = np.nan
        chunks = strip.reshape(len(index), -1)
        if layout.compressed:
            for entry, chunk in zip(entries, chunks, strict=True):
                packed = bytes(_blosc().encode(chunk))
                checksums.append(_checksum(packed))
                entry[:] = file.size, file.write(packed, checksums[-1])
            continue
        checksums += map(_checksum, chunks)
        tails = aligned((len(chunks), room), np.uint8)
        tails[:, :4] = np.frombuffer(b"".join(checksums[-len(chunks) :]), np.uint8).reshape(-1, 4)
        tails[:, 4:] = 0
        entries[:, 0] = file.size + (size + room) * np.arange(len(chunks))
        entries[:, 1] = size + 4
        file.write(*(piece.data for pair in zip(chunks, tails, strict=True) for piece in pair))
    file.write(with_checksum(index.tobytes()))
    return _digest(checksums)


def check_index(path: Path, layout: ShardLayout) -> None:
    with path.open("rb") as file:
        _read_index(path, file, layout)


def shard_digest(path: Path, layout: ShardLayout) -> str:
    """Check every byte that has a checksum, or that lies between two chunks."""
    checksums, unclaimed = [], []
    with path.open("rb") as file:
        index = _read_index(path, file, layout)
        end = file.tell() - index.nbytes - 4
        position = 0
        entries = [entry for entry in index.swapaxes(0, 1).reshape(-1, 2).tolist() if entry[0] != _ABSENT]
        for offset, length in entries if layout.checksummed else ():
            checksums.append(
                _read_checked(path, file, offset, scratch("packed chunk", (max(length - 4, 0),), np.uint8))
            )
        for offset, length in [*sorted(entries), (end, 0)]:
            file.seek(position)
            unclaimed.append(file.read(max(0, offset - position)).strip(b"\0"))
            position = offset + length
    if any(unclaimed):
        raise _damaged(path)
    return _digest(checksums)


def read_shard(path: Path, layout: ShardLayout, planes: slice, rows: slice, columns: slice, out: Array) -> None:
    """Fill `out` with a part of the tile, reading only the chunks that hold it."""
    chunk = scratch("chunk", layout.chunk, layout.dtype)
    with path.open("rb") as file:
        index = _read_index(path, file, layout)
        for ys, run in product(
            spans(rows.start, rows.stop, layout.rows), spans(planes.start, planes.stop, layout.planes)
        ):
            (number, first), (strip, top) = divmod(run.start, layout.planes), divmod(ys.start, layout.rows)
            _read_chunk(path, file, layout, index[number, strip], chunk)
            target = out[
                run.start - planes.start : run.stop - planes.start, ys.start - rows.start : ys.stop - rows.start
            ]
            target[...] = chunk[first : first + target.shape[0], top : top + target.shape[1], columns]


def _damaged(path: Path) -> DamagedTileError:
    return DamagedTileError(f"{path} is cut or fails its checksum")


def _read_index(path: Path, file: BinaryIO, layout: ShardLayout) -> Array:
    start = file.seek(0, 2) - 8 * math.prod(layout.index_shape) - 4
    file.seek(max(start, 0))
    data = file.read()
    if start < 0 or data != with_checksum(data[:-4]):
        raise _damaged(path)
    index = np.frombuffer(data[:-4], "<u8").reshape(layout.index_shape)
    present = index[(index != _ABSENT).any(axis=-1)]
    if present.max(initial=0) > start or present.sum(axis=-1).max(initial=0) > start:
        raise _damaged(path)
    return index


def _read_checked(path: Path, file: Any, offset: int, out: Array) -> bytes:
    """Fill `out`, and return the checksum that follows it."""
    file.seek(offset)
    file.readinto(out.data)
    checksum: bytes = file.read(4)
    if checksum != _checksum(out):
        raise _damaged(path)
    return checksum


def _read_chunk(path: Path, file: Any, layout: ShardLayout, entry: Array, chunk: Array) -> None:
    offset, length = entry.tolist()
    if offset == _ABSENT:
        chunk[...] = np.nan
    elif layout.compressed:
        packed = scratch("packed chunk", (max(length - 4, 0),), np.uint8)
        _read_checked(path, file, offset, packed)
        if int.from_bytes(packed[4:8].tobytes(), "little") != chunk.nbytes:  # as Blosc's header states it
            raise _damaged(path)
        _blosc().decode(packed, chunk)
    elif length != chunk.nbytes + 4 * layout.checksummed:
        raise _damaged(path)
    elif layout.checksummed:
        _read_checked(path, file, offset, chunk)
    else:
        file.seek(offset)
        file.readinto(chunk.data)
