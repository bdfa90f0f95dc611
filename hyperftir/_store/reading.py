"""Reading a store that `convert` or `ingest` wrote."""

from collections.abc import Iterator
from contextlib import contextmanager
from dataclasses import dataclass, replace
from functools import cached_property
from itertools import product
from pathlib import Path

import numpy as np

from hyperftir._arrays import Array, aligned, moved, spans
from hyperftir._errors import HyperftirError
from hyperftir._model.grid import Grid, Place, tile_name
from hyperftir._model.labels import VISIBLE_IMAGES, Status, has_data
from hyperftir._model.source import DamagedTileError, Fault, Tile, VisibleImage, faults_in
from hyperftir._store.inspection import inspect_store
from hyperftir._store.metadata import layout_of, node_metadata
from hyperftir._store.probe import StoreProbe, Witness
from hyperftir._store.shard import ShardLayout, read_shard, shard_path


@dataclass(frozen=True)
class StoredTile:
    path: Path
    layout: ShardLayout
    witness: Witness

    @property
    def shape(self) -> tuple[int, int, int]:
        return self.layout.tile

    def read(self, buffer: Array | None = None) -> Array:
        out = aligned(self.shape, self.layout.dtype) if buffer is None else buffer
        planes, rows, columns = (slice(0, size) for size in self.shape)
        self.read_part(planes, rows, columns, out)
        return out

    def planes(self, numbers: list[int]) -> Array:
        out = np.empty((len(numbers), *self.shape[1:]), self.layout.dtype)
        for number, plane in zip(numbers, out, strict=True):
            self.read_part(slice(number, number + 1), slice(0, self.shape[1]), slice(0, self.shape[2]), plane[None])
        return out

    def read_part(self, planes: slice, rows: slice, columns: slice, out: Array) -> None:
        try:
            with self.witness.reading():
                read_shard(self.path, self.layout, planes, rows, columns, out)
        except FileNotFoundError:
            raise HyperftirError(
                f"{self.path}: has gone since the store was opened. Check the drive, and run again."
            ) from None


@dataclass(frozen=True, eq=False)
class StoredCube:
    """A store's cube, read in blocks. It is small and picklable. The tiles in `empty` are NaN."""

    store: Path
    variable: str
    layout: ShardLayout
    grid: Grid
    empty: frozenset[Place]
    witness: Witness

    @property
    def shape(self) -> tuple[int, int, int]:
        return self.layout.depth, *self.grid.image_shape

    def tile(self, place: Place) -> StoredTile:
        return StoredTile(shard_path(self.store, self.variable, place), self.layout, self.witness)

    def read(self, planes: slice, rows: slice, columns: slice) -> Array:
        """Each slice has its start and its stop, and no step."""
        out = aligned(tuple(span.stop - span.start for span in (planes, rows, columns)), self.layout.dtype)
        height, width = self.grid.tile_shape
        for ys, xs in product(spans(rows.start, rows.stop, height), spans(columns.start, columns.stop, width)):
            place = ys.start // height, xs.start // width
            part = out[:, moved(ys, rows.start), moved(xs, columns.start)]
            if place in self.empty:
                part[...] = np.nan
                self.witness.check()
                continue
            with self.naming_damage(place):
                self.tile(place).read_part(planes, moved(ys, place[0] * height), moved(xs, place[1] * width), part)
        return out

    @contextmanager
    def naming_damage(self, place: Place) -> Iterator[None]:
        try:
            yield
        except DamagedTileError as error:
            raise HyperftirError(
                f"{self.store}: tile {tile_name(place)} is damaged: {error}. "
                "Copy the store again, or mend it by running again the command that made it."
            ) from error


class StoreReader:
    """A store as `convert` or `ingest` wrote it. Its metadata are sound, and `found` says which tiles are not."""

    def __init__(self, store: StoreProbe) -> None:
        self.witness = Witness.of(store.path, store.variable)
        self.found = inspect_store(store)
        if self.found.files:
            self.found.refuse_damage()
        self.path = store.path
        self.attrs = store.attrs_written | store.attrs_now

    @cached_property
    def is_image(self) -> bool:
        return (self.path / "tile_status").is_dir()

    @cached_property
    def tile_status(self) -> Array:
        return self.array("tile_status")

    @property
    def is_retiled(self) -> bool:
        """Whether its shards are not the instrument's tiles, which `tile_status` describes."""
        manifest = self.found.store.manifest
        return bool(manifest and manifest.notes.get("retiled"))

    @cached_property
    def cube(self) -> StoredCube:
        store = self.found.store
        metadata = node_metadata(self.path / store.variable)
        layout = layout_of(metadata)
        grid = Grid(tuple(metadata["shape"][1:]), layout.tile[1:])
        if store.manifest:
            layout = replace(layout, levels=tuple(store.manifest.notes.get("overview", ())))
            empty = set(grid.places) - store.manifest.shards.keys()
        else:
            empty = {(row, column) for row, column in np.argwhere(~has_data(self.tile_status)).tolist()}
        return StoredCube(self.path, store.variable, layout, grid, frozenset(empty), self.witness)

    def array(self, name: str) -> Array:
        import zarr

        try:
            with self.witness.reading():
                return np.asarray(zarr.open_array(self.path / name, mode="r")[...])
        except HyperftirError:
            raise
        except Exception as error:  # Zarr and its codecs raise many kinds
            raise HyperftirError(f"{self.path}: its {name} is damaged ({error}). Copy the store again.") from error

    def tiles_and_faults(self) -> tuple[dict[Place, Tile], dict[Place, Fault]]:
        faults = {
            place: Fault(Status.MISSING if "missing" in cause else Status.DAMAGED, self.found.describe(place, cause))
            for place, cause in self.found.tiles.items()
        }
        lacking = self.cube.empty | faults.keys()
        tiles: dict[Place, Tile] = {
            place: self.cube.tile(place) for place in self.cube.grid.places if place not in lacking
        }
        if not self.is_retiled:
            faults = faults_in(self.tile_status) | faults
        if not tiles:
            raise HyperftirError(f"{self.path}: all of its tiles are missing. Copy the store again.")
        return tiles, faults

    def visible(self) -> list[VisibleImage]:
        with self.witness.reading():
            names = [name for name in VISIBLE_IMAGES if (self.path / name).is_dir()]
        return [VisibleImage(name, *(self.array(name + end) for end in ("", "_y", "_x"))) for name in names]
