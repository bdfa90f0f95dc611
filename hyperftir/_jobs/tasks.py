"""The work on one tile: read, transform, write. Tasks hold paths, so that no array crosses the network."""

import threading
from collections.abc import Iterator
from dataclasses import dataclass
from pathlib import Path
from typing import Protocol

import numpy as np

from hyperftir._arrays import Array, scratch
from hyperftir._backends.blocks import Reference, Spectra
from hyperftir._backends.selection import runner
from hyperftir._background import Background
from hyperftir._io.atomic import replacing
from hyperftir._io.labels import MAPS
from hyperftir._io.measurement import DamagedTileError, Place, Tile, stamp
from hyperftir._io.shard import ShardLayout, shard_path, write_shard
from hyperftir._jobs.records import Record, write_record
from hyperftir._recipe.plan import plan_for
from hyperftir._recipe.recipe import Recipe


class Treatment(Protocol):
    @property
    def maps(self) -> tuple[str, ...]: ...

    def strips(self, tile: Tile, layout: ShardLayout, maps: Array) -> Iterator[Array]:
        """Read the tile and yield the shard's strips, filling `maps` on the way."""
        ...


@dataclass(frozen=True)
class Copy:
    maps: tuple[str, ...] = ()

    def strips(self, tile: Tile, layout: ShardLayout, maps: Array) -> Iterator[Array]:
        block, strip = tile.read(scratch("tile", tile.shape)), scratch("strip", layout.strip)
        for rows in layout.strips:
            strip[: layout.depth] = block[:, rows]
            yield strip


@dataclass(frozen=True)
class Transform:
    recipe: Recipe
    backend: str
    background: Background | None
    maps: tuple[str, ...] = MAPS

    def strips(self, tile: Tile, layout: ShardLayout, maps: Array) -> Iterator[Array]:
        plan, run = plan_for(self.recipe), runner(self.backend)
        references = _references(self, layout)
        block, strip = tile.read(scratch("tile", tile.shape)), scratch("strip", layout.strip, layout.dtype)
        for rows, reference in zip(layout.strips, references, strict=True):
            run(plan, block[:, rows], reference, Spectra(strip[: layout.depth], *maps[:, rows]))
            yield strip


_lock = threading.Lock()
_latest: dict[object, list[Reference]] = {}


def _references(transform: Transform, layout: ShardLayout) -> list[Reference]:
    """The background, strip by strip. It is transformed once in each process, and only the latest is kept."""
    background = transform.background
    if background is None:
        return [Reference() for _ in layout.strips]
    key = transform, tuple(stamp(background.tile.path))
    with _lock:
        if key not in _latest:
            _latest.clear()
            whole = background.reference(transform.recipe, transform.backend, scratch("tile", background.tile.shape))
            _latest[key] = [whole.patch(rows, slice(None)) for rows in layout.strips]
        return _latest[key]


def forget_background() -> None:
    with _lock:
        _latest.clear()


@dataclass(frozen=True)
class TileTask:
    treatment: Treatment
    variable: str
    layout: ShardLayout
    store: Path
    work: Path

    def __call__(self, place: Place, tile: Tile) -> Record:
        maps = np.empty((len(self.treatment.maps), *tile.shape[1:]), "<f4")
        try:
            # The temporary file is in this run's own folder, so a worker left from a discarded run cannot write.
            shard = shard_path(self.store, self.variable, *place)
            with replacing(shard, self.work) as temporary, temporary.open("wb") as file:
                write_shard(file, self.layout, self.treatment.strips(tile, self.layout, maps))
                record = Record(file.tell(), maps.nbytes)
        except DamagedTileError as error:
            record = Record(damage=str(error))
        write_record(self.work, place, record, maps.tobytes()[: record.map_bytes])
        return record
