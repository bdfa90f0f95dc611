"""The work on one tile: read, transform, write. Tasks hold paths, so that no array crosses the network."""

import threading
from collections.abc import Callable, Generator, Iterator
from contextlib import AbstractContextManager, closing, nullcontext
from dataclasses import dataclass
from functools import partial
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
from hyperftir._io.streaming import Stream, may_write_behind, streaming
from hyperftir._jobs.records import Record, write_record
from hyperftir._recipe.plan import plan_for
from hyperftir._recipe.recipe import Recipe


class Treatment(Protocol):
    @property
    def maps(self) -> tuple[str, ...]: ...

    def strips(self, tile: Tile, layout: ShardLayout, maps: Array, buffer: Callable[[], Array]) -> Iterator[Array]:
        """Read the tile and yield the shard's strips, each in a new `buffer()`, filling `maps` on the way."""
        ...


@dataclass(frozen=True)
class Copy:
    maps: tuple[str, ...] = ()

    def strips(self, tile: Tile, layout: ShardLayout, maps: Array, buffer: Callable[[], Array]) -> Iterator[Array]:
        block = tile.read(scratch("tile", tile.shape))
        for rows in layout.strips:
            strip = buffer()
            strip[: layout.depth] = block[:, rows]
            yield strip


@dataclass(frozen=True)
class Transform:
    recipe: Recipe
    backend: str
    background: Background | None
    maps: tuple[str, ...] = MAPS

    def strips(self, tile: Tile, layout: ShardLayout, maps: Array, buffer: Callable[[], Array]) -> Iterator[Array]:
        plan, run = plan_for(self.recipe), runner(self.backend)
        references = _references(self, layout)
        block = tile.read(scratch("tile", tile.shape))
        for rows, reference in zip(layout.strips, references, strict=True):
            strip = buffer()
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

    @property
    def waits_for_the_disk(self) -> bool:
        strip_bytes = self.layout.raw_bytes // len(self.layout.strips)
        return not self.layout.compressed and may_write_behind(self.work, strip_bytes)

    def __call__(self, place: Place, tile: Tile, turn: AbstractContextManager[object] | None = None) -> Record:
        """`turn` is held while the strips are made, and not while the last one is awaited from the disk."""
        maps = np.empty((len(self.treatment.maps), *tile.shape[1:]), "<f4")

        def make_strips(file: Stream) -> Generator[Array, None, None]:
            buffer = partial(file.buffer, self.layout.strip, self.layout.dtype)
            with turn or nullcontext():
                yield from self.treatment.strips(tile, self.layout, maps, buffer)

        try:
            # The temporary file is in this run's own folder, so a worker left from a discarded run cannot write.
            shard = shard_path(self.store, self.variable, *place)
            with (
                replacing(shard, self.work) as temporary,
                streaming(temporary) as file,
                closing(make_strips(file)) as strips,
            ):
                write_shard(file, self.layout, strips)
                record = Record(file.size, maps.nbytes)
        except DamagedTileError as error:
            record = Record(damage=str(error))
        write_record(self.work, place, record, maps.tobytes()[: record.map_bytes])
        return record
