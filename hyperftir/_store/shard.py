"""One tile as one Zarr shard, written and read.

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

from hyperftir._arrays import Array, scratch, spans
from hyperftir._model.grid import Place
from hyperftir._model.source import DamagedTileError
from hyperftir._system.streaming import Stream

_CHUNK_BYTES = 2**19
_STRIP_PIXELS = 4096
BLOSC: dict[str, Any] = {"cname": "zstd", "clevel": 1}


@dataclass(frozen=True)
class ShardLayout:
    """A tile of (depth, height, width), cut into strips of so many `rows`, and each strip into runs of `planes`."""

    tile: tuple[int, int, int]
    planes: int
    rows: int
    dtype: str
    compressed: bool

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


def _checksum(data: bytes | Array) -> bytes:
    return int(google_crc32c.value(data)).to_bytes(4, "little")


def with_checksum(data: bytes) -> bytes:
    """As Zarr's crc32c codec writes it."""
    return data + _checksum(data)


def _blosc() -> Any:
    from numcodecs import Blosc

    return Blosc(shuffle=Blosc.SHUFFLE, **BLOSC)


def write_shard(file: Stream, layout: ShardLayout, strips: Iterable[Array]) -> None:
    """Write strips of shape `layout.strip`, top first. Planes beyond the tile's depth are set here."""
    index = np.empty(layout.index_shape, "<u8")
    position = 0
    if not layout.compressed:
        file.reserve(layout.raw_bytes)
    for entries, strip in zip(index.swapaxes(0, 1), strips, strict=True):
        strip[layout.depth :] = np.nan
        chunks = strip.reshape(len(index), -1)
        if layout.compressed:
            entries[:, 1] = [file.write(with_checksum(bytes(_blosc().encode(chunk)))) for chunk in chunks]
        else:
            entries[:, 1] = file.write(chunks.data) // len(chunks)
        entries[:, 0] = position + np.cumsum(entries[:, 1]) - entries[:, 1]
        position += int(entries[:, 1].sum())
    file.write(with_checksum(index.tobytes()))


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
    if index.max() > start or index.sum(axis=-1).max() > start:
        raise _damaged(path)
    return index


def _read_chunk(path: Path, file: Any, layout: ShardLayout, entry: Array, chunk: Array) -> None:
    offset, length = entry.tolist()
    file.seek(offset)
    if not layout.compressed:
        if length != chunk.nbytes or file.readinto(chunk.data) != length:
            raise _damaged(path)
        return
    data = file.read(length)
    # Blosc's header states the unpacked size.
    if data[-4:] != _checksum(data[:-4]) or int.from_bytes(data[4:8], "little") != chunk.nbytes:
        raise _damaged(path)
    _blosc().decode(data[:-4], chunk)
