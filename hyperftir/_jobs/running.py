"""Running a Job to a finished store, from wherever an earlier run stopped."""

import shutil
from collections.abc import Mapping
from dataclasses import replace
from functools import partial as bind
from itertools import product
from pathlib import Path
from typing import Any, NamedTuple

import numpy as np

from hyperftir._arrays import Array
from hyperftir._errors import HyperftirError, byte_size, log
from hyperftir._jobs.executors import Executor
from hyperftir._jobs.job import Job
from hyperftir._jobs.partial import Partial, changed_inputs, check_output, differences
from hyperftir._jobs.records import Record, discard_record, read_maps, read_record
from hyperftir._jobs.tasks import Stage, TileTask
from hyperftir._model.flags import Flag
from hyperftir._model.grid import Place
from hyperftir._model.labels import Status, has_data
from hyperftir._model.source import Fault, PixelMap, report_faults
from hyperftir._progress import progress_of
from hyperftir._store.shard import shard_path
from hyperftir._system.atomic import writing
from hyperftir._system.paths import stamp


class Outcome(NamedTuple):
    resumed: int
    faults: dict[Place, Fault]


def free_bytes(path: Path) -> int:
    return shutil.disk_usage(next(folder for folder in (path, *path.parents) if folder.exists())).free


def check_space(output: Path, needed: int) -> None:
    free = free_bytes(output)
    if needed > free:
        raise HyperftirError(
            f"{output}: needs {byte_size(needed)} of space, and the drive has {byte_size(free)} free. "
            "Free some, write to another drive, or keep fewer bands with --range."
        )


def finished_tiles(job: Job, output: Path) -> dict[Place, Record]:
    """The tiles that an earlier run left whole."""
    partial = Partial(output)
    manifest = partial.manifest()
    whole = {}
    for place in job.source.tiles if manifest else ():
        assert manifest is not None
        record = read_record(partial.path / manifest["work"], place)
        shard = shard_path(partial.store, job.labels.variable, place)
        if record is not None and shard.is_file() and shard.stat().st_size == record.shard_bytes:
            whole[place] = record
    return whole


def run_job(job: Job, output: Path, executor: Executor, *, strict: bool, overwrite: bool) -> Outcome:
    source, partial, content = job.source, Partial(output), job.labels.content
    report_faults(source.path, source.faults.values(), strict=strict)
    with writing(output, " Finished tiles are kept."):
        if not partial.path.exists():
            check_output(output, content, job.inputs, overwrite)
        executor.call(_check_visible, source.path)
        job = replace(job, steps=tuple(step.settle(executor) for step in job.steps))
        with partial.locked():
            check_output(output, content, job.inputs, overwrite)
            started = [step.start(partial.inputs) for step in job.steps]
            attrs = dict(job.labels.attrs)
            files = [*(tile.path for tile in source.tiles.values()), *(path for step in started for path in step.files)]
            stamps = _stamps(files)
            earlier_work = _continuation(job, partial, attrs, stamps, overwrite)
            done = finished_tiles(job, output) if earlier_work else {}
            resumed = len(done)
            check_space(output, job.least_bytes(len(source.tiles) - resumed))
            work = partial.begin(attrs, stamps, earlier_work)
            stages = tuple(
                Stage(step.function, len(labels.axis), labels.dtype)
                for step, labels in zip(started, job.stages, strict=True)
            )
            task = TileTask(
                source.labels.dtype, stages, tuple(job.maps), job.labels.variable, job.layout, partial.store, work
            )
            faults = {**source.faults, **_run_tiles(job, task, executor, done, strict)}
            if changed := changed_inputs(stamps, _stamps(files)):
                raise HyperftirError(f"{partial.path}: {changed}. Add --overwrite to start again.")
            findings = {place: done[place].findings for place in sorted(done)}
            report_faults(source.path, job.faults(findings).values(), strict=strict)
            faults |= job.faults(findings)
            for step in job.steps:
                step.review(findings)
            _describe(job, partial.store, faults, work)
            check_output(output, content, job.inputs, overwrite)
            partial.publish()
    return Outcome(resumed, faults)


def _check_visible(source: Path) -> None:
    if not source.exists():
        raise HyperftirError(
            f"{source}: the workers cannot see it. Put inputs and output on a file system that they share."
        )


def _run_tiles(
    job: Job, task: TileTask, executor: Executor, done: dict[Place, Record], strict: bool
) -> dict[Place, Fault]:
    """Add to `done`, and return the tiles that turned out to be damaged."""
    source, damaged = job.source, dict[Place, Fault]()
    left = {place: tile for place, tile in source.tiles.items() if place not in done}
    for row in {place[0] for place in left}:
        shard_path(task.store, task.variable, (row, 0)).parent.mkdir(parents=True, exist_ok=True)
    if done:
        log.info("Resuming: %d of %d tiles are already done.", len(done), len(source.tiles))
    with progress_of(source.path.name) as progress:

        def on_done(place: Place, record: Record) -> None:
            if record.damage:
                damaged[place] = Fault(Status.DAMAGED, record.damage)
                report_faults(source.path, [damaged[place]], strict=strict)
            else:
                done[place] = record
                if strict:  # at once, and not hours later
                    report_faults(source.path, job.faults({place: record.findings}).values(), strict=True)
            progress(len(done) + len(damaged), len(source.tiles))

        progress(len(done), len(source.tiles))
        if left:
            executor.run(task, left, on_done)
    if not done:
        raise HyperftirError(f"{source.path}: no tile could be read. Copy the files again.")
    return damaged


def _stamps(files: list[Path]) -> dict[str, list[int]]:
    """The header's content is among the settings, so only the data files need stamps."""
    return {str(path): stamp(path) for path in dict.fromkeys(files) if path.exists()}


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
    renewed = _copied_again(job, work, manifest["stamps"], stamps)
    for place in renewed:
        manifest["stamps"].pop(str(job.source.tiles[place].path), None)
    cause = differences(manifest, attrs, stamps)
    if cause and not overwrite:
        raise HyperftirError(
            f"{partial.path}: {cause}. Run the first command again to go on, or add --overwrite to start afresh."
        )
    if cause:
        log.info("Starting afresh, as %s %s.", partial.path, cause)
    for place in renewed:
        discard_record(work, place)
    return None if cause else work.name


def _copied_again(job: Job, work: Path, then: dict[str, list[int]], now: dict[str, list[int]]) -> list[Place]:
    """The faulty tiles whose files have changed since, as the user was told to change them."""
    changed = [place for place, tile in job.source.tiles.items() if then.get(str(tile.path)) != now.get(str(tile.path))]
    records = {place: record for place in (job.source.tiles if changed else ()) if (record := read_record(work, place))}
    try:
        faults = job.faults({place: record.findings for place, record in records.items() if not record.damage})
    except KeyError:  # records of another job, which `differences` will show
        return []
    return [place for place in changed if place in faults or (place in records and records[place].damage)]


def _describe(job: Job, store: Path, faults: Mapping[Place, Fault], work: Path) -> None:
    """Write everything but the cube's shards."""
    from hyperftir._store.writing import StoreWriter

    writer = StoreWriter(store, job.labels, job.source.grid)
    writer.cube(job.layout)
    writer.tile_status(faults)
    writer.visible(job.source.visible())
    made = {name: PixelMap(dtype, bind(_recorded_map, job, work, faults, name)) for name, dtype in job.maps.items()}
    for name, values in {**job.source.maps, **made}.items():
        writer.map(name, values)
    writer.consolidate()


def _recorded_map(job: Job, work: Path, faults: Mapping[Place, Fault], name: str, rows: slice, columns: slice) -> Array:
    """A block of whole tiles of a map, from the tiles' records."""
    height, width = job.source.grid.tile_shape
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
