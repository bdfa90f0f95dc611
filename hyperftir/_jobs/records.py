"""The file that marks a tile as done. It is written after the tile's shard, and holds the tile's maps."""

import json
from collections.abc import Mapping
from pathlib import Path
from typing import Any, NamedTuple

import numpy as np

from hyperftir._arrays import Array
from hyperftir._model.grid import Place
from hyperftir._store.shard import with_checksum
from hyperftir._system.atomic import remove, replacing


class Record(NamedTuple):
    """`damage` says why a tile could not be read; such a tile has no shard, and is tried again."""

    shard_bytes: int = 0
    digest: str = ""
    damage: str = ""
    findings: Mapping[str, Any] = {}


def _path(work: Path, place: Place) -> Path:
    return work / f"{place[0]}_{place[1]}"


def write_record(work: Path, place: Place, record: Record, maps: bytes = b"") -> None:
    with replacing(_path(work, place)) as temporary:
        temporary.write_bytes(with_checksum(json.dumps(record).encode() + b"\n" + maps))


def read_record(work: Path, place: Place) -> Record | None:
    """None if there is none, or if a crash has spoilt it."""
    try:
        data = _path(work, place).read_bytes()
        return Record(*json.loads(data.partition(b"\n")[0])) if data == with_checksum(data[:-4]) else None
    except (FileNotFoundError, ValueError, TypeError):
        return None


def discard_record(work: Path, place: Place) -> None:
    remove(_path(work, place))


def read_maps(work: Path, place: Place, tile_shape: tuple[int, int]) -> Array:
    return np.frombuffer(_path(work, place).read_bytes()[:-4].partition(b"\n")[2], "<f4").reshape(-1, *tile_shape)
