"""One tile as one Zarr shard.

Zarr's own sharding codec copies a tile several times, which costs as much as transforming it. A strip that
the kernel has just filled is already a run of whole chunks, so it goes to the file as it is.
"""

import math
from collections.abc import Iterable
from dataclasses import dataclass
from pathlib import Path
from typing import Any

import google_crc32c
import numpy as np

from hyperftir._arrays import Array, spans
from hyperftir._io.streaming import Stream

_CHUNK_BYTES = 2**19
_STRIP_PIXELS = 4096
BLOSC: dict[str, Any] = {"cname": "zstd", "clevel": 1}


@dataclass(frozen=True)
class ShardLayout:
    """A tile of (depth, height, width), cut into strips of whole rows and each strip into runs of planes."""

    depth: int
    height: int
    width: int
    dtype: str = "float32"
    compressed: bool = False

    @property
    def chunk(self) -> tuple[int, int, int]:
        most = max(1, _STRIP_PIXELS // self.width)
        rows = max(count for count in range(1, most + 1) if self.height % count == 0)
        planes = max(1, _CHUNK_BYTES // (rows * self.width * np.dtype(self.dtype).itemsize))
        runs = -(-self.depth // planes)
        return -(-self.depth // runs), rows, self.width

    @property
    def shard(self) -> tuple[int, int, int]:
        planes = self.chunk[0]
        return -(-self.depth // planes) * planes, self.height, self.width

    @property
    def strip(self) -> tuple[int, int, int]:
        return self.shard[0], self.chunk[1], self.width

    @property
    def strips(self) -> list[slice]:
        return list(spans(0, self.height, self.chunk[1]))

    @property
    def raw_bytes(self) -> int:
        return math.prod(self.shard) * np.dtype(self.dtype).itemsize


def shard_path(store: Path, variable: str, row: int, column: int) -> Path:
    return store.joinpath(variable, "c", "0", str(row), str(column))


def _checksum(data: bytes) -> bytes:
    return int(google_crc32c.value(data)).to_bytes(4, "little")


def _compress(chunk: Array) -> bytes:
    from numcodecs import Blosc

    packed = bytes(Blosc(shuffle=Blosc.SHUFFLE, **BLOSC).encode(chunk))
    return packed + _checksum(packed)


def write_shard(file: Stream, layout: ShardLayout, strips: Iterable[Array]) -> None:
    """Write strips of shape `layout.strip`, top first. Planes beyond the tile's depth are set here."""
    planes = layout.chunk[0]
    index = np.empty((layout.shard[0] // planes, len(layout.strips), 2), "<u8")
    position = 0
    if not layout.compressed:
        file.reserve(layout.raw_bytes)
    for entries, strip in zip(index.swapaxes(0, 1), strips, strict=True):
        strip[layout.depth :] = np.nan
        chunks = strip.reshape(len(index), -1)
        if layout.compressed:
            entries[:, 1] = [file.write(_compress(chunk)) for chunk in chunks]
        else:
            entries[:, 1] = file.write(chunks.data) // len(chunks)
        entries[:, 0] = position + np.cumsum(entries[:, 1]) - entries[:, 1]
        position += int(entries[:, 1].sum())
    file.write(index.tobytes() + _checksum(index.tobytes()))
