"""A store of spectra as a source: one that `convert` wrote, or any other Zarr store of a cube."""

from dataclasses import dataclass, replace
from functools import lru_cache, partial
from itertools import product
from pathlib import Path

import numpy as np

from hyperftir._arrays import Array
from hyperftir._cube.opening import tile_shape
from hyperftir._cube.reader import Cube, open_cube
from hyperftir._model.grid import Grid, Place
from hyperftir._model.labels import Status, has_data
from hyperftir._model.source import Fault, Source
from hyperftir._model.summary import describe_tile
from hyperftir._store.metadata import is_original
from hyperftir._store.reading import Store
from hyperftir._system.paths import stamp

_GRID_ATTRS = ("tile_height", "tile_width", "tiles_down", "tiles_across")


def spectra_source(path: Path, bin_side: int = 1) -> Source:
    """Its tiles are cut anew unless they are ours and divide into bins of `bin_side`."""
    cube = open_cube(path)
    attrs = {key: value for key, value in cube.labels.attrs.items() if key != "compact"}
    origin = f"{path} was made from {attrs['source']}" if attrs.get("source") else ""
    history = "\n".join(filter(None, (str(attrs.get("history", "")), origin)))
    attrs |= {"source": str(path), "quantity": cube.variable.replace("_", "-"), "history": history}
    store = Store(path) if is_original(path) else None
    metadata = path / "zarr.json" if (path / "zarr.json").exists() else path / ".zgroup"
    if store and store.is_image and not any(side % bin_side for side in store.cube.grid.tile_shape):
        grid, (tiles, faults) = store.cube.grid, store.tiles_and_faults()
        if store.cube.variable != cube.variable:  # compact
            tiles = {place: _CubeTile(metadata, grid, place, cube.shape[0]) for place in tiles}
    else:
        # Its tiles are new ones, so the instrument's grid no longer describes it.
        attrs = {key: value for key, value in attrs.items() if key not in _GRID_ATTRS}
        height, width = (-(-side // bin_side) * bin_side for side in tile_shape(cube.dataset))
        grid = Grid(cube.shape[1:], (height, width))
        tiles, faults = (
            {place: _CubeTile(metadata, grid, place, cube.shape[0]) for place in grid.places},
            _doubts(cube, grid),
        )
    flags = partial(_flags, metadata, grid) if "pixel_flags" in cube.maps else None
    return Source(path, replace(cube.labels, attrs=attrs), grid, tiles, faults, cube.visible, cube.maps, flags)


def _doubts(cube: Cube, grid: Grid) -> dict[Place, Fault]:
    """A new tile takes the mark of any doubtful tile that it overlaps."""
    faults: dict[Place, Fault] = {}
    if cube.tile_status is None or cube.tile_numbers is None:
        return faults
    for old in np.argwhere(has_data(cube.tile_status) & (cube.tile_status != Status.COMPLETE)).tolist():
        status = Status(cube.tile_status[*old])
        pixels = (np.flatnonzero(numbers == at) for numbers, at in zip(cube.tile_numbers, old, strict=True))
        rows, columns = (np.unique(at // side).tolist() for at, side in zip(pixels, grid.tile_shape, strict=True))
        fault = Fault(status, f"tile {describe_tile((old[0], old[1]), status)} when the store was made")
        faults |= dict.fromkeys(product(rows, columns), fault)
    return faults


def _flags(metadata: Path, grid: Grid, place: Place) -> Array:
    flags = _opened(metadata.parent, tuple(stamp(metadata))).maps["pixel_flags"].read(*grid.region(place))
    return np.pad(flags, [(0, full - size) for full, size in zip(grid.tile_shape, flags.shape, strict=True)])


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
