"""Laying out a store. docs/store.md describes the format."""

import warnings
from collections.abc import Iterable, Mapping
from pathlib import Path
from typing import Any

import numpy as np
import zarr
from zarr.codecs import BloscCodec, Crc32cCodec

from hyperftir._arrays import Array
from hyperftir._io.acquisition import Acquisition
from hyperftir._io.labels import ATTRS, pixel_centres
from hyperftir._io.measurement import Fault, Place
from hyperftir._io.shard import BLOSC, ShardLayout
from hyperftir._io.visible import VisibleImage

_MAP_CHUNK = 1024


class StoreWriter:
    """Writes all but the cube's shards, which the tasks write."""

    def __init__(self, path: Path, acquisition: Acquisition, attrs: Mapping[str, Any]) -> None:
        self._path, self._acquisition = path, acquisition
        self._group = zarr.open_group(path, mode="a", zarr_format=3)
        self._group.attrs.put(dict(attrs))

    def _create(self, name: str, dims: tuple[str, ...], attrs: Mapping[str, Any] | None = None, **how: Any) -> Any:
        return self._group.create_array(
            name, dimension_names=dims, attributes={**(attrs or ATTRS[name])}, overwrite=True, **how
        )

    def _put(self, name: str, dims: tuple[str, ...], values: Array, attrs: Mapping[str, Any] | None = None) -> None:
        self._create(name, dims, attrs, data=values, chunks=values.shape, config={"write_empty_chunks": True})

    def cube(self, variable: str, layout: ShardLayout, axis: str, coordinate: Array) -> None:
        """Describe the shards that are already in place."""
        for name, values in {axis: coordinate, **pixel_centres(self._acquisition)}.items():
            self._put(name, (name,), values)
        # Creating an array with overwrite would delete its shards. A rerun finds it described already.
        if (self._path / variable / "zarr.json").exists():
            return
        codecs = [BloscCodec(shuffle="shuffle", typesize=4, **BLOSC), Crc32cCodec()]
        self._group.create_array(
            variable,
            shape=(layout.depth, *self._acquisition.image_shape),
            dtype=layout.dtype,
            chunks=layout.chunk,
            shards=layout.shard,
            compressors=codecs if layout.compressed else None,
            fill_value=np.nan,
            dimension_names=(axis, "y", "x"),
            attributes=ATTRS[variable],
        )

    def map(self, name: str) -> Any:
        """An empty per-pixel map, whose chunks hold whole tiles."""
        sides = zip(self._acquisition.tile_shape, self._acquisition.grid, strict=True)
        chunks = tuple(side * min(tiles, max(1, _MAP_CHUNK // side)) for side, tiles in sides)
        shape = self._acquisition.image_shape
        return self._create(name, ("y", "x"), shape=shape, dtype="float32", chunks=chunks, fill_value=np.nan)

    def tile_status(self, faults: Mapping[Place, Fault]) -> None:
        status = np.zeros(self._acquisition.grid, np.uint8)
        for place, fault in faults.items():
            status[place] = fault.status
        self._put("tile_status", ("tile_y", "tile_x"), status)

    def visible(self, images: Iterable[VisibleImage]) -> None:
        for image in images:
            dims = (f"{image.name}_y", f"{image.name}_x", "rgb")
            self._put(image.name, dims, image.rgb, {"long_name": image.name.replace("_", " ") + " image"})
            self._put(dims[0], dims[:1], image.y, ATTRS["y"])
            self._put(dims[1], dims[1:2], image.x, ATTRS["x"])

    def consolidate(self) -> None:
        # A killed run may have left Zarr's own temporary files.
        for pattern in ("*.partial", "*/*.partial"):
            for leftover in self._path.glob(pattern):
                leftover.unlink()
        consolidate(self._path)


def consolidate(path: Path) -> None:
    """xarray warns if the metadata is not consolidated, and Zarr warns when it is."""
    with warnings.catch_warnings():
        warnings.filterwarnings("ignore", "Consolidated metadata")
        zarr.consolidate_metadata(path)
