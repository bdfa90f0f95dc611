"""The work on one tile: read, step by step, write. Tasks hold paths, so that no array crosses the network."""

from collections.abc import Generator, Iterator
from contextlib import AbstractContextManager, closing, nullcontext
from dataclasses import dataclass
from functools import partial
from pathlib import Path
from typing import NamedTuple

import numpy as np

from hyperftir._arrays import Array, scratch
from hyperftir._errors import HyperftirError
from hyperftir._jobs.records import Record, write_record
from hyperftir._model.grid import Place, tile_name
from hyperftir._model.source import DamagedTileError, Tile, fingerprint_of, name_of, telling_planes
from hyperftir._steps.step import Strip, TileFunction, TileState
from hyperftir._store.shard import ShardLayout, shard_path, write_shard
from hyperftir._system.atomic import replacing
from hyperftir._system.streaming import Stream, may_write_behind, streaming


class Stage(NamedTuple):
    """A step's function, and the depth and the type of what it yields."""

    function: TileFunction
    depth: int
    dtype: str


@dataclass(frozen=True)
class TileTask:
    """`dtype` is the source's. What is left of raw data is worth having, but a store of spectra can be mended."""

    dtype: str
    stages: tuple[Stage, ...]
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

    def __call__(self, place: Place, tile: Tile, turn: AbstractContextManager[object] | None = None) -> Record:
        """`turn` is held while the strips are made, and not while the last one is awaited from the disk."""
        maps = np.empty((len(self.maps), *tile.shape[1:]), "<f4")
        state = TileState(place, name_of(tile, place), dict(zip(self.maps, maps, strict=True)))
        try:
            # The temporary file is in this run's own folder, so a worker left from a discarded run cannot write.
            with (
                replacing(shard_path(self.store, self.variable, place), self.work) as temporary,
                streaming(temporary) as file,
                closing(self._finished_strips(tile, state, file, turn or nullcontext())) as strips,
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
        write_record(self.work, place, record, b"" if record.damage else maps.tobytes())
        return record

    def _read_strips(self, tile: Tile, state: TileState) -> Iterator[Strip]:
        block = tile.read(scratch("tile", tile.shape, self.dtype))
        state.findings["source"] = fingerprint_of(block[telling_planes(len(block))])
        for rows in self.layout.strips:
            yield Strip(rows, block[:, rows])

    def _finished_strips(
        self, tile: Tile, state: TileState, file: Stream, turn: AbstractContextManager[object]
    ) -> Generator[Array, None, None]:
        """The last step works straight into the buffer that is written, which has room for whole chunks."""
        padded: list[Array] = []

        def in_the_shard() -> Array:
            padded.append(file.buffer(self.layout.strip, self.layout.dtype))
            return padded[-1][: self.layout.depth]

        with turn:
            strips = self._read_strips(tile, state)
            for number, (function, depth, dtype) in enumerate(self.stages[:-1]):
                strips = function(
                    state, strips, partial(scratch, f"step {number}", (depth, *self.layout.strip[1:]), dtype)
                )
            for _ in self.stages[-1].function(state, strips, in_the_shard):
                yield padded.pop()
