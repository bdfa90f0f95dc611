"""Writing everything of a store but the cube's shards, from the tiles' records."""

from collections.abc import Mapping
from functools import partial
from itertools import product
from pathlib import Path

import numpy as np

from hyperftir._arrays import Array
from hyperftir._jobs.existing import kind_of, tile_notes
from hyperftir._jobs.job import Job
from hyperftir._jobs.records import Record, read_maps
from hyperftir._model.flags import Flag
from hyperftir._model.grid import Place
from hyperftir._model.labels import has_data
from hyperftir._model.source import Fault, PixelMap
from hyperftir._store.manifest import write_manifest
from hyperftir._store.shard import shard_path
from hyperftir._system.atomic import remove


def describe(job: Job, store: Path, done: Mapping[Place, Record], faults: Mapping[Place, Fault], work: Path) -> None:
    from hyperftir._store.writing import StoreWriter

    # Whatever an earlier run left but finished shards may have been cut by a crash.
    cube = store / job.labels.stored
    for path in [
        *store.iterdir(),
        cube / "zarr.json",
        *(shard_path(store, cube.name, p) for p in faults if p not in done),
    ]:
        if path != cube:
            remove(path)
    writer = StoreWriter(store, job.labels, job.grid)
    writer.cube(job.layout)
    writer.tile_status(faults)
    writer.visible(job.source.visible())
    made = {name: PixelMap(dtype, partial(_recorded_map, job, work, faults, name)) for name, dtype in job.maps.items()}
    for name, values in {**job.copied_maps, **made}.items():
        writer.map(name, values)
    writer.consolidate()
    write_manifest(store, cube.name, tile_notes(job, done, faults), {"source": kind_of(job.source), **job.fingerprints})


def _recorded_map(job: Job, work: Path, faults: Mapping[Place, Fault], name: str, rows: slice, columns: slice) -> Array:
    """A block of whole tiles of a map, from the tiles' records."""
    height, width = job.grid.tile_shape
    down, across = (
        range(rows.start // height, -(-rows.stop // height)),
        range(columns.start // width, -(-columns.stop // width)),
    )
    block = np.full(
        (len(down), height, len(across), width), Flag.NO_SIGNAL if name == "pixel_flags" else np.nan, job.maps[name]
    )
    for place in product(down, across):
        if place not in faults or has_data(faults[place].status):
            maps = read_maps(work, place, (height, width))
            block[place[0] - down.start, :, place[1] - across.start] = maps[list(job.maps).index(name)]
    return block.reshape(len(down) * height, -1)[: rows.stop - rows.start, : columns.stop - columns.start]
