"""Reading a store that `convert` or `ingest` wrote."""

from dataclasses import dataclass
from functools import cached_property
from itertools import product
from pathlib import Path
from typing import Any

import numpy as np

from hyperftir._arrays import Array, aligned, spans
from hyperftir._errors import HyperftirError, listing
from hyperftir._model.acquisition import Acquisition
from hyperftir._model.grid import Grid, Place, tile_name
from hyperftir._model.labels import INTERFEROGRAMS, VISIBLE_IMAGES, Status, has_data, labels_of
from hyperftir._model.source import DamagedTileError, Fault, Source, Tile, VisibleImage
from hyperftir._model.summary import describe_tile
from hyperftir._store.metadata import check_format, group_attrs, node_metadata, original_cube, store_content
from hyperftir._store.shard import ShardLayout, read_shard, shard_path


@dataclass(frozen=True)
class StoredTile:
    path: Path
    layout: ShardLayout

    @property
    def shape(self) -> tuple[int, int, int]:
        return self.layout.tile

    def read(self, buffer: Array | None = None) -> Array:
        out = aligned(self.shape, self.layout.dtype) if buffer is None else buffer
        planes, rows, columns = (slice(0, size) for size in self.shape)
        self.read_part(planes, rows, columns, out)
        return out

    def read_part(self, planes: slice, rows: slice, columns: slice, out: Array) -> None:
        try:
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

    @property
    def shape(self) -> tuple[int, int, int]:
        return self.layout.depth, *self.grid.image_shape

    def tile(self, place: Place) -> StoredTile:
        return StoredTile(shard_path(self.store, self.variable, place), self.layout)

    def read(self, planes: slice, rows: slice, columns: slice) -> Array:
        """Each slice has its start and its stop, and no step."""
        out = np.empty([span.stop - span.start for span in (planes, rows, columns)], self.layout.dtype)
        height, width = self.grid.tile_shape
        for ys, xs in product(spans(rows.start, rows.stop, height), spans(columns.start, columns.stop, width)):
            place = ys.start // height, xs.start // width
            part = out[:, _moved(ys, rows.start), _moved(xs, columns.start)]
            if place in self.empty:
                part[...] = np.nan
                continue
            try:
                self.tile(place).read_part(planes, _moved(ys, place[0] * height), _moved(xs, place[1] * width), part)
            except DamagedTileError as error:
                raise HyperftirError(
                    f"{self.store}: tile {tile_name(place)} is damaged: {error}. "
                    "Copy the store again, or convert it again."
                ) from error
        return out


def _moved(span: slice, origin: int) -> slice:
    return slice(span.start - origin, span.stop - origin)


class Store:
    """A store as `convert` or `ingest` wrote it."""

    def __init__(self, path: Path) -> None:
        check_format(path)
        self.path, self.attrs = path, group_attrs(path)
        variable = original_cube(path)
        if variable is None or "tile_status" not in self._group:
            raise HyperftirError(f"{path}: its metadata is incomplete. Copy the store again, or make it again.")
        self.tile_status: Array = self._group["tile_status"][...]
        metadata = node_metadata(path / variable)
        (depth, *image), (_, height, width) = metadata["shape"], metadata["chunk_grid"]["configuration"]["chunk_shape"]
        inner = metadata["codecs"][0]["configuration"]
        compressed = any(codec["name"] == "blosc" for codec in inner["codecs"])
        planes, rows, _ = inner["chunk_shape"]
        layout = ShardLayout((depth, height, width), planes, rows, metadata["data_type"], compressed)
        empty = frozenset((row, column) for row, column in np.argwhere(~has_data(self.tile_status)).tolist())
        self.cube = StoredCube(path, variable, layout, Grid((image[0], image[1]), (height, width)), empty)

    @cached_property
    def _group(self) -> Any:
        import zarr

        return zarr.open_group(self.path, mode="r")

    @cached_property
    def _lost(self) -> list[Place]:
        """The tiles whose shards have gone. Zarr would read them as NaN without a word."""
        cube = self.cube
        return [place for place in cube.grid.places if place not in cube.empty and not cube.tile(place).path.is_file()]

    def check_whole(self) -> None:
        lost = [self.cube.tile(place).path.relative_to(self.path) for place in self._lost]
        lost += [] if (self.path / "wavenumber/c/0").is_file() else [Path("wavenumber/c/0")]
        if lost:
            raise HyperftirError(f"{self.path}: has lost {listing(lost)}. Copy the store again, or convert it again.")

    def tiles_and_faults(self) -> tuple[dict[Place, Tile], dict[Place, Fault]]:
        faults = {place: Fault(Status.MISSING, f"{self.cube.tile(place).path} is missing") for place in self._lost}
        tiles: dict[Place, Tile] = {}
        for place in self.cube.grid.places:
            if place not in faults and place not in self.cube.empty:
                tiles[place] = self.cube.tile(place)
            if place not in faults and (status := Status(self.tile_status[place])):
                faults[place] = Fault(status, f"tile {describe_tile(place, status)} when the store was made")
        if not tiles:
            raise HyperftirError(f"{self.path}: all of its tiles are missing. Copy the store again.")
        return tiles, faults

    def visible(self) -> list[VisibleImage]:
        names = [name for name in VISIBLE_IMAGES if name in self._group]
        return [VisibleImage(name, *(self._group[name + end][...] for end in ("", "_y", "_x"))) for name in names]


def open_ingested(path: Path) -> Source:
    if store_content(path) != INTERFEROGRAMS:
        raise HyperftirError(f"{path}: holds spectra, not interferograms. Give the measurement that it was made from.")
    store = Store(path)
    acquisition = Acquisition.from_attrs(store.attrs)
    if acquisition is None:
        raise HyperftirError(f"{path}: its metadata is incomplete. Copy the store again, or ingest it again.")
    labels = labels_of(acquisition, path, "interferogram", acquisition.opd)
    tiles, faults = store.tiles_and_faults()
    # What is wrong within a tile is found again when it is read.
    faults = {place: fault for place, fault in faults.items() if place not in tiles}
    return Source(path, labels, store.cube.grid, tiles, faults, store.visible)
