"""Running a Job to a finished store, from wherever an earlier run stopped."""

import math
import shutil
from collections.abc import Callable
from pathlib import Path
from typing import Any, NamedTuple

import numpy as np

from hyperftir._arrays import Array, spans
from hyperftir._errors import HyperftirError, byte_size, log
from hyperftir._io.atomic import writing
from hyperftir._io.measurement import Fault, Place, Status, report_faults, stamp
from hyperftir._io.shard import shard_path
from hyperftir._io.sources import visible_images
from hyperftir._jobs.drift import comment_on_zpd
from hyperftir._jobs.executors import Executor
from hyperftir._jobs.job import Job
from hyperftir._jobs.partial import Partial, changed_inputs, check_output, differences
from hyperftir._jobs.records import Record, read_maps, read_record
from hyperftir._jobs.tasks import TileTask

Progress = Callable[[int, int], None]


class Outcome(NamedTuple):
    resumed: int
    without_data: int


def free_bytes(path: Path) -> int:
    return shutil.disk_usage(next(folder for folder in (path, *path.parents) if folder.exists())).free


def check_space(output: Path, needed: int) -> None:
    free = free_bytes(output)
    if needed > free:
        raise HyperftirError(
            f"{output}: needs {byte_size(needed)} of space, and the drive has {byte_size(free)} free. "
            "Free some, write to another drive, or keep fewer bands with --range."
        )


def finished_tiles(job: Job, output: Path) -> set[Place]:
    """The tiles that an earlier run left whole."""
    partial = Partial(output)
    manifest = partial.manifest()
    if manifest is None:
        return set()

    def is_whole(place: Place) -> bool:
        record = read_record(partial.path / manifest["work"], place)
        shard = shard_path(partial.store, job.variable, *place)
        return record is not None and shard.is_file() and shard.stat().st_size == record.shard_bytes

    return set(filter(is_whole, job.measurement.tiles))


def run_job(
    job: Job,
    output: Path,
    executor: Executor,
    *,
    strict: bool,
    overwrite: bool,
    progress: Progress | None = None,
) -> Outcome:
    measurement, partial = job.measurement, Partial(output)
    report_faults(measurement.path, measurement.fault_messages, strict=strict)
    with writing(output, " Finished tiles are kept."):
        if not partial.path.exists():
            check_output(output, job.content, job.inputs, overwrite)
        treatment, attrs = job.settle(executor)
        with partial.locked():
            check_output(output, job.content, job.inputs, overwrite)
            stamps = _stamps(job)
            earlier_work = _continuation(job, partial, attrs, stamps, overwrite)
            done = finished_tiles(job, output) if earlier_work else set()
            left = {place: tile for place, tile in measurement.tiles.items() if place not in done}
            check_space(output, job.least_bytes(len(left)))
            work = partial.begin(attrs, stamps, earlier_work)
            for row in {place[0] for place in left}:
                shard_path(partial.store, job.variable, row, 0).parent.mkdir(parents=True, exist_ok=True)
            resumed, total, damaged = len(done), len(measurement.tiles), dict[Place, Fault]()
            if resumed:
                log.info("Resuming: %d of %d tiles are already done.", resumed, total)

            def on_done(place: Place, record: Record) -> None:
                if record.damage:
                    report_faults(measurement.path, [record.damage], strict=strict)
                    damaged[place] = Fault(Status.DAMAGED, record.damage)
                else:
                    done.add(place)
                if progress:
                    progress(len(done) + len(damaged), total)

            if progress:
                progress(resumed, total)
            if left:
                executor.run(TileTask(treatment, job.variable, job.layout, partial.store, work), left, on_done)
            if not done:
                raise HyperftirError(f"{measurement.path}: no tile could be read. Copy the files again.")
            if changed := changed_inputs(stamps, _stamps(job)):
                raise HyperftirError(f"{partial.path}: {changed}. Add --overwrite to start again.")
            faults = {**measurement.faults, **damaged}
            _describe(job, partial.store, attrs, faults, treatment.maps, work)
            check_output(output, job.content, job.inputs, overwrite)
            partial.publish()
    return Outcome(resumed, len(faults))


def _stamps(job: Job) -> dict[str, list[int]]:
    """The header's content is among the settings, so only the data files need stamps."""
    tiles = [*job.measurement.tiles.values(), *([job.background.tile] if job.background else [])]
    return {str(tile.path): stamp(tile.path) for tile in tiles if tile.path.exists()}


def _continuation(
    job: Job, partial: Partial, attrs: dict[str, Any], stamps: dict[str, list[int]], overwrite: bool
) -> str | None:
    """The work folder of an earlier run of this very job, if there is one."""
    manifest = partial.manifest()
    if manifest is None:
        return None
    work = partial.path / manifest["work"]
    if not any(path.suffix != ".partial" for path in work.glob("*")):
        return None
    for place, tile in job.measurement.tiles.items():
        name = str(tile.path)
        if manifest["stamps"].get(name) != stamps.get(name) and (record := read_record(work, place)) and record.damage:
            manifest["stamps"].pop(name, None)  # a damaged tile has been copied again
    cause = differences(manifest, attrs, stamps)
    if cause and not overwrite:
        raise HyperftirError(
            f"{partial.path}: {cause}. Run the first command again to go on, or add --overwrite to start afresh."
        )
    if cause:
        log.info("Starting afresh, as %s %s.", partial.path, cause)
    return None if cause else work.name


def _describe(
    job: Job,
    store: Path,
    attrs: dict[str, Any],
    faults: dict[Place, Fault],
    maps: tuple[str, ...],
    work: Path,
) -> None:
    """Write everything but the cube's shards."""
    from hyperftir._io.store_writing import StoreWriter

    acquisition = job.measurement.acquisition
    writer = StoreWriter(store, acquisition, attrs)
    writer.cube(job.variable, job.layout, *job.axis)
    writer.tile_status(faults)
    writer.visible(visible_images(job.measurement))
    if job.recipe:
        arrays = [writer.map(name) for name in maps]
        down, across = (chunk // side for chunk, side in zip(arrays[0].chunks, acquisition.tile_shape, strict=True))
        centres: list[float] = []
        for rows in spans(0, acquisition.tiles_down, down):
            for columns in spans(0, acquisition.tiles_across, across):
                block = _map_block(job, work, faults, rows, columns, len(maps), centres)
                top, left = (span.start for span in acquisition.region(rows.start, columns.start))
                for array, values in zip(arrays, block, strict=True):
                    array[top : top + values.shape[0], left : left + values.shape[1]] = values
        comment_on_zpd(job.measurement.path, job.recipe, np.array(centres))
    writer.consolidate()


def _map_block(
    job: Job,
    work: Path,
    faults: dict[Place, Fault],
    rows: slice,
    columns: slice,
    count: int,
    centres: list[float],
) -> Array:
    """The maps of a block of tiles. Each tile's median ZPD is added to `centres`."""
    acquisition = job.measurement.acquisition
    grid = rows.stop - rows.start, columns.stop - columns.start
    block = np.full((count, grid[0] * acquisition.tile_height, grid[1] * acquisition.tile_width), np.nan, np.float32)
    for row, column in np.ndindex(grid):
        place = rows.start + row, columns.start + column
        if place not in faults:
            block[:, *acquisition.region(row, column)] = maps = read_maps(work, place, acquisition.tile_shape)
            found = maps[0][np.isfinite(maps[0])]
            centres.append(float(np.median(found)) if found.size > maps[0].size // 10 else math.nan)
    return block
