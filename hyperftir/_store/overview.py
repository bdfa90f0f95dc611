"""Reading a store's overview: its cube at coarser levels, and each band's statistics, a tile at a time."""

from typing import NamedTuple

import numpy as np

from hyperftir._arrays import Array
from hyperftir._model.grid import Place
from hyperftir._store.reading import StoredCube
from hyperftir._store.shard import read_appendix, shard_name


class TileOverview(NamedTuple):
    """`means` are (bands, rows, columns). `moments` are each band's count, mean and sum of squared deviations."""

    means: Array
    moments: Array


def overview_planes(cube: StoredCube, place: Place, level: int, planes: slice) -> Array | None:
    """Only some planes of a tile's means, which is much less to read. None if it has no overview."""
    layout = cube.layout
    depth, height, width = layout.shard
    first, skipped = divmod(planes.start, layout.planes)
    means = np.empty((-(-planes.stop // layout.planes) - first, layout.planes, height // level, width // level), "f4")
    number = layout.levels.index(level) * (depth // layout.planes) + first
    if not read_appendix(f"{cube.store}/{shard_name(cube.variable, place)}", layout, number, list(means)):
        return None
    return means.reshape(-1, *means.shape[2:])[skipped : skipped + planes.stop - planes.start]


def tile_overview(cube: StoredCube, place: Place, level: int) -> TileOverview | None:
    """A tile at one of `cube.layout.levels`. None if it has no overview, as when another program has rewritten it."""
    layout = cube.layout
    depth, height, width = layout.shard
    runs = depth // layout.planes
    means = np.empty((runs, layout.planes, height // level, width // level), np.float32)
    moments = np.empty((3, depth), np.float32)
    path = cube.tile(place).path
    with cube.naming_damage(place), cube.witness.reading():
        for number, chunks in ((layout.levels.index(level), list(means)), (len(layout.levels), [moments])):
            if not read_appendix(path, layout, number * runs, chunks):
                return None
    return TileOverview(means.reshape(depth, *means.shape[2:])[: layout.depth], moments[:, : layout.depth])
