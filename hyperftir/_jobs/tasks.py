"""The work on one tile: read, step by step, write. Tasks hold paths, so that no array crosses the network."""

import io
from collections.abc import Callable, Generator, Iterator
from contextlib import AbstractContextManager, closing, contextmanager, nullcontext, suppress
from dataclasses import dataclass, replace
from functools import partial
from pathlib import Path
from typing import NamedTuple

import numpy as np

from hyperftir._agilent.tiles import AgilentTile
from hyperftir._arrays import Array, Buffers, on_host, scratch
from hyperftir._backends.selection import on_the_gpu, pinned_buffers
from hyperftir._errors import HyperftirError
from hyperftir._jobs.records import Record, write_record
from hyperftir._model.grid import Place, tile_name
from hyperftir._model.source import DamagedTileError, Tile, fingerprint_of, name_of, telling_planes
from hyperftir._steps.step import Strip, TileFunction, TileState
from hyperftir._store.shard import ShardLayout, shard_path, with_checksum, write_shard
from hyperftir._system.atomic import replacing
from hyperftir._system.parallel import one_blas_thread
from hyperftir._system.streaming import Stream, may_write_behind, streaming

Turn = AbstractContextManager[object]


class Stage(NamedTuple):
    """A step's function, and the depth and the type of what it yields."""

    function: TileFunction
    depth: int
    dtype: str


@dataclass(frozen=True)
class Pipeline:
    """`dtype` is the source's. The `stages` work on `strips` and fill `maps`, and then `cleaning` on whole tiles.

    `flags` reads those of a source that has its own.
    """

    dtype: str
    stages: tuple[Stage, ...]
    strips: list[slice]
    maps: tuple[str, ...]
    cleaning: tuple[Callable[[TileState, Array], Array], ...] = ()
    flags: Callable[[Place], Array] | None = None
    on_gpu: bool = False

    def buffers(self) -> AbstractContextManager[Buffers]:
        """A GPU copies straight from the buffer that a file is read into, and to the one that is written."""
        return pinned_buffers() if self.on_gpu else nullcontext(scratch)

    def begin(self, place: Place, tile: Tile) -> TileState:
        return TileState(place, name_of(tile, place), {name: np.empty(tile.shape[1:], "<f4") for name in self.maps})

    def run_strips(
        self, tile: Tile, state: TileState, buffers: Buffers, buffer: Callable[[], Array]
    ) -> Iterator[Strip]:
        """The last stage works straight into `buffer()`."""
        strips, shape = self._read_strips(tile, state, buffers), (self.strips[0].stop, tile.shape[2])
        for number, (function, depth, dtype) in enumerate(self.stages[:-1]):
            strips = function(state, strips, partial(scratch, f"step {number}", (depth, *shape), dtype))
        return self.stages[-1].function(state, strips, buffer)

    def _read_strips(self, tile: Tile, state: TileState, buffers: Buffers) -> Iterator[Strip]:
        if self.on_gpu and isinstance(tile, AgilentTile):
            tile = replace(tile, may_be_mapped=False)
        block = tile.read(buffers("tile", tile.shape, self.dtype))
        state.findings["source"] = fingerprint_of(block[telling_planes(len(block))])
        for rows in self.strips:
            yield Strip(rows, block[:, rows])

    @contextmanager
    def whole(self, tile: Tile, state: TileState, buffers: Buffers) -> Iterator[Array]:
        """The tile after every step, on loan."""
        values = buffers("whole tile", (self.stages[-1].depth, *tile.shape[1:]), np.float32)
        for _ in self.run_strips(tile, state, buffers, partial(next, (values[:, rows] for rows in self.strips))):
            pass
        if self.flags:
            state.maps["pixel_flags"] = self.flags(state.place)
        with one_blas_thread():
            values = on_the_gpu(values) if self.on_gpu else values
            for function in self.cleaning:
                values = function(state, values)
            yield values


@dataclass(frozen=True)
class TileTask:
    """`fit` is the job's. What is left of raw data is worth having, but a store of spectra can be mended."""

    pipeline: Pipeline
    fit: str
    maps: tuple[str, ...]
    variable: str
    layout: ShardLayout
    store: Path
    work: Path
    refuses_damage: bool

    @property
    def waits_for_the_disk(self) -> bool:
        strip_bytes = self.layout.raw_bytes // len(self.layout.strips)
        return not self.layout.compressed and may_write_behind(self.work, strip_bytes)

    @property
    def holds_spectra(self) -> bool:
        return bool(self.pipeline.cleaning)

    def __call__(self, place: Place, tile: Tile, turn: Turn | None = None) -> Record:
        """`turn` is held while the strips are made, and not while the last one is awaited from the disk."""
        state = self.pipeline.begin(place, tile)
        state.findings |= {"fit": self.fit} if self.fit else {}
        try:
            # The temporary file is in this run's own folder, so a worker left from a discarded run cannot write.
            with (
                replacing(shard_path(self.store, self.variable, place), self.work) as temporary,
                self.pipeline.buffers() as buffers,
                streaming(temporary, buffers) as file,
                closing(self._finished_strips(tile, state, buffers, file, turn or nullcontext())) as strips,
            ):
                digest = write_shard(file, self.layout, strips)
                record = Record(file.size, digest, findings=state.findings)
        except DamagedTileError as error:
            if self.refuses_damage:
                raise HyperftirError(
                    f"Tile {tile_name(place)} is damaged: {error}. "
                    "Mend that store first, by running again the command that made it."
                ) from None
            record = Record(damage=str(error))
        maps = b"" if record.damage else np.array([state.maps[name] for name in self.maps], "<f4").tobytes()
        write_record(self.work, place, record, maps)
        return record

    def _finished_strips(
        self, tile: Tile, state: TileState, buffers: Buffers, file: Stream, turn: Turn
    ) -> Generator[Array, None, None]:
        """The buffers that are written have room for whole chunks."""
        padded: list[Array] = []

        def in_the_shard() -> Array:
            padded.append(file.buffer(self.layout.strip, self.layout.dtype))
            return padded[-1][: self.layout.depth]

        with turn:
            if not self.pipeline.cleaning:
                for _ in self.pipeline.run_strips(tile, state, buffers, in_the_shard):
                    yield padded.pop()
                return
            with self.pipeline.whole(tile, state, buffers) as values:
                values = on_host(values)
            for rows in self.layout.strips:
                in_the_shard()[...] = values[:, rows]
                yield padded.pop()


@dataclass(frozen=True)
class SurveyTask:
    """Looks at a tile, and leaves what it sees in a file whose name begins with `stem`."""

    pipeline: Pipeline
    look: Callable[[Array, Array], Array]
    stem: Path
    waits_for_the_disk = False
    holds_spectra = True

    def path(self, place: Place) -> Path:
        return self.stem.with_name(f"{self.stem.name}_{place[0]}_{place[1]}")

    def __call__(self, place: Place, tile: Tile, turn: Turn | None = None) -> None:
        state = self.pipeline.begin(place, tile)
        # A damaged tile is reported when it is converted.
        with (
            suppress(DamagedTileError),
            self.pipeline.buffers() as buffers,
            self.pipeline.whole(tile, state, buffers) as values,
        ):
            np.save(seen := io.BytesIO(), self.look(values, state.unflagged(values)))
            with replacing(self.path(place)) as temporary:
                temporary.write_bytes(with_checksum(seen.getvalue()))

    def result(self, place: Place) -> Array | None:
        """None if there is none, or if a crash has spoilt it."""
        data = self.path(place).read_bytes() if self.path(place).exists() else b""
        return np.load(io.BytesIO(data)) if data == with_checksum(data[:-4]) else None
