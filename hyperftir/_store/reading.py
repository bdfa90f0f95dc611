"""Reading a store that `convert` or `ingest` wrote."""

from dataclasses import dataclass
from functools import cached_property
from itertools import product
from pathlib import Path

import numpy as np

from hyperftir._arrays import Array, aligned, spans
from hyperftir._errors import HyperftirError
from hyperftir._model.acquisition import Acquisition
from hyperftir._model.grid import Grid, Place, tile_name
from hyperftir._model.labels import INTERFEROGRAMS, VISIBLE_IMAGES, Status, has_data, labels_of
from hyperftir._model.source import DamagedTileError, Fault, Source, Tile, VisibleImage
from hyperftir._model.summary import describe_tile
from hyperftir._store.inspection import inspect_store, layout_of
from hyperftir._store.metadata import group_attrs, is_original, node_metadata, store_content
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

    def planes(self, numbers: list[int]) -> Array:
        out = np.empty((len(numbers), *self.shape[1:]), self.layout.dtype)
        for number, plane in zip(numbers, out, strict=True):
            self.read_part(slice(number, number + 1), slice(0, self.shape[1]), slice(0, self.shape[2]), plane[None])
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
                    "Copy the store again, or mend it by running again the command that made it."
                ) from error
        return out


def _moved(span: slice, origin: int) -> slice:
    return slice(span.start - origin, span.stop - origin)


class Store:
    """A store as `convert` or `ingest` wrote it. Its metadata are sound, and `found` says which tiles are not."""

    def __init__(self, path: Path) -> None:
        self.found = found = inspect_store(path)
        if found.files:
            found.refuse_damage()
        self.path, self.attrs = path, found.attrs | group_attrs(path)

    @cached_property
    def is_image(self) -> bool:
        return (self.path / "tile_status").is_dir()

    @cached_property
    def tile_status(self) -> Array:
        return self.array("tile_status")

    @cached_property
    def cube(self) -> StoredCube:
        metadata = node_metadata(self.path / self.found.variable)
        layout, (_, height, width) = layout_of(metadata), metadata["shape"]
        empty = frozenset((row, column) for row, column in np.argwhere(~has_data(self.tile_status)).tolist())
        return StoredCube(self.path, self.found.variable, layout, Grid((height, width), layout.tile[1:]), empty)

    def array(self, name: str) -> Array:
        import zarr

        try:
            return np.asarray(zarr.open_array(self.path / name, mode="r")[...])
        except Exception as error:  # Zarr and its codecs raise many kinds
            raise HyperftirError(f"{self.path}: its {name} is damaged ({error}). Copy the store again.") from error

    def tiles_and_faults(self) -> tuple[dict[Place, Tile], dict[Place, Fault]]:
        faults = {
            place: Fault(Status.MISSING if "missing" in cause else Status.DAMAGED, self.found.describe(place, cause))
            for place, cause in self.found.tiles.items()
        }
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
        names = [name for name in VISIBLE_IMAGES if (self.path / name).is_dir()]
        return [VisibleImage(name, *(self.array(name + end) for end in ("", "_y", "_x"))) for name in names]


def open_ingested(path: Path) -> Source:
    if store_content(path) != INTERFEROGRAMS:
        raise HyperftirError(f"{path}: holds spectra, not interferograms. Give the measurement that it was made from.")
    store = Store(path) if is_original(path) else None
    acquisition = Acquisition.from_attrs(store.attrs) if store else None
    if store is None or acquisition is None:
        raise HyperftirError(f"{path}: is not as `hyperftir ingest` wrote it. Open it with xarray, for to_spectra.")
    labels = labels_of(acquisition, path, "interferogram", acquisition.opd)
    tiles, faults = store.tiles_and_faults()
    # What is wrong within a tile is found again when it is read.
    faults = {place: fault for place, fault in faults.items() if place not in tiles}
    return Source(path, labels, store.cube.grid, tiles, faults, store.visible)
