"""The file that marks a tile as done. It is written after the tile's shard, and holds the tile's maps."""

import json
from collections.abc import Mapping
from pathlib import Path
from typing import Any, NamedTuple

import numpy as np

from hyperftir._arrays import Array
from hyperftir._model.grid import Place
from hyperftir._system.atomic import replacing


class Record(NamedTuple):
    """`damage` says why a tile could not be read; such a tile has no shard, and is tried again."""

    shard_bytes: int = 0
    map_bytes: int = 0
    damage: str = ""
    findings: Mapping[str, Any] = {}


def _path(work: Path, place: Place) -> Path:
    return work / f"{place[0]}_{place[1]}"


def write_record(work: Path, place: Place, record: Record, maps: bytes = b"") -> None:
    with replacing(_path(work, place)) as temporary:
        temporary.write_bytes(json.dumps(record).encode() + b"\n" + maps)


def read_record(work: Path, place: Place) -> Record | None:
    """None if there is none, or if a crash left only part of it."""
    try:
        with _path(work, place).open("rb") as file:
            line = file.readline()
            record = Record(*json.loads(line))
            return record if file.seek(0, 2) == len(line) + record.map_bytes else None
    except (FileNotFoundError, ValueError, TypeError):
        return None


def discard_record(work: Path, place: Place) -> None:
    _path(work, place).unlink(missing_ok=True)


def read_maps(work: Path, place: Place, tile_shape: tuple[int, int]) -> Array:
    return np.frombuffer(_path(work, place).read_bytes().partition(b"\n")[2], "<f4").reshape(-1, *tile_shape)
