"""A store of spectra as a source: one that `convert` wrote, or any other Zarr store of a cube."""

from dataclasses import dataclass, replace
from functools import lru_cache
from pathlib import Path

import numpy as np

from hyperftir._arrays import Array
from hyperftir._cube.opening import tile_shape
from hyperftir._cube.reader import Cube, open_cube
from hyperftir._model.grid import Grid, Place
from hyperftir._model.source import Source
from hyperftir._store.metadata import is_original
from hyperftir._store.reading import Store
from hyperftir._system.paths import stamp

_GRID_ATTRS = ("tile_height", "tile_width", "tiles_down", "tiles_across")


def spectra_source(path: Path) -> Source:
    cube = open_cube(path)
    attrs = dict(cube.labels.attrs)
    origin = f"{path} was made from {attrs['source']}" if attrs.get("source") else ""
    history = "\n".join(filter(None, (str(attrs.get("history", "")), origin)))
    attrs |= {"source": str(path), "quantity": cube.variable.replace("_", "-"), "history": history}
    store = Store(path) if is_original(path) else None
    if store and store.is_image:
        grid, (tiles, faults) = store.cube.grid, store.tiles_and_faults()
    else:
        # Its tiles are new ones, so the instrument's grid no longer describes it.
        attrs = {key: value for key, value in attrs.items() if key not in _GRID_ATTRS}
        grid, faults = Grid(cube.shape[1:], tile_shape(cube.dataset)), {}
        metadata = path / "zarr.json" if (path / "zarr.json").exists() else path / ".zgroup"
        tiles = {place: _CubeTile(metadata, grid, place, cube.shape[0]) for place in grid.places}
    return Source(path, replace(cube.labels, attrs=attrs), grid, tiles, faults, cube.visible, cube.maps)


@lru_cache(maxsize=1)
def _opened(store: Path, _: tuple[int, ...]) -> Cube:
    return open_cube(store)


@dataclass(frozen=True)
class _CubeTile:
    """`path` is the store's metadata, which changes whenever the store is saved again."""

    path: Path
    grid: Grid
    place: Place
    bands: int

    @property
    def shape(self) -> tuple[int, int, int]:
        return self.bands, *self.grid.tile_shape

    def planes(self, numbers: list[int]) -> Array:
        return self.read()[numbers]

    def read(self, buffer: Array | None = None) -> Array:
        block = _opened(self.path.parent, tuple(stamp(self.path)))[slice(None), *self.grid.region(self.place)]
        if block.shape == self.shape:
            return block
        return np.pad(
            block,
            [(0, full - size) for full, size in zip(self.shape, block.shape, strict=True)],
            constant_values=np.nan,
        )
