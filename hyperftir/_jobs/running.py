"""Running a Job to a finished store, from wherever an earlier run stopped."""

from dataclasses import replace
from pathlib import Path
from typing import NamedTuple

from hyperftir._backends.selection import cleans_on_a_gpu
from hyperftir._clusters.executors import Executor
from hyperftir._errors import HyperftirError, listing, log
from hyperftir._jobs.existing import Existing, examine, refuse_to_lose_tiles
from hyperftir._jobs.finishing import describe
from hyperftir._jobs.fitting import fitted
from hyperftir._jobs.job import Job, settings_of
from hyperftir._jobs.outputs import check_nothing_added, check_output, is_taken
from hyperftir._jobs.partial import Partial
from hyperftir._jobs.records import Record
from hyperftir._jobs.resuming import changed_inputs, continuation, finished_tiles, inputs_of, kept_tiles, stamps_of
from hyperftir._jobs.tasks import Pipeline, Stage, TileTask
from hyperftir._model.grid import Place, tile_name
from hyperftir._model.labels import INTERFEROGRAMS, SPECTRA, Status
from hyperftir._model.source import Fault, report_faults
from hyperftir._progress import progress_of
from hyperftir._steps.step import Started
from hyperftir._store.inspection import additions
from hyperftir._store.manifest import FILE as MANIFEST
from hyperftir._store.metadata import group_attrs
from hyperftir._store.shard import ShardLayout, shard_path
from hyperftir._system.atomic import writing
from hyperftir._system.paths import stamp
from hyperftir._system.space import check_space


class Destination(NamedTuple):
    """What is at an output. Without an `existing` store to mend or to leave, a new one is written.

    `seen` tells whether the output has changed since.
    """

    path: Path
    existing: Existing | None
    seen: list[int] | None

    @property
    def is_finished(self) -> bool:
        return self.existing is not None and not self.existing.reasons


class Outcome(NamedTuple):
    resumed: int
    faults: dict[Place, Fault]


def _seen(output: Path) -> list[int] | None:
    try:
        return stamp(output / MANIFEST if (output / MANIFEST).exists() else output) if is_taken(output) else None
    except FileNotFoundError:  # another process is replacing it
        return None


def look_at(job: Job, output: Path, *, overwrite: bool, every_byte: bool = True) -> Destination:
    """Raise if the job may not be written there. Nothing is written."""
    seen, partial = _seen(output), Partial(output)
    partial.check_ownership()
    check_output(output, job.labels.content, job.inputs)
    existing = None
    if is_taken(output) and not overwrite:
        was_being_mended = bool((partial.job() or {}).get("settings", {}).get("mending"))
        existing = examine(job, output, every_byte=every_byte, was_being_mended=was_being_mended)
    destination = Destination(output, existing, seen)
    if not destination.is_finished and not _in_place(existing):
        check_nothing_added(output)
        if job.labels.content == INTERFEROGRAMS and is_taken(output):
            refuse_to_lose_tiles(job, output, job.source.faults)
    return destination


def _in_place(existing: Existing | None) -> bool:
    """Format 1 has other shards, so it is mended by making it anew."""
    return existing is not None and existing.found.attrs.get("hyperftir_format_version") != 1


def run_job(job: Job, destination: Destination, executor: Executor, *, strict: bool, overwrite: bool) -> Outcome | None:
    """None if it turns out that another process has finished it meanwhile."""
    output, partial = destination.path, Partial(destination.path)
    with writing(output, " Finished tiles are kept."):
        executor.call(_check_visible, job.source.path)
        job = replace(job, steps=tuple(step.settle(executor) for step in job.steps))
        with partial.locked():
            if _seen(output) != destination.seen:
                destination = _looked_at_again(job, output, overwrite)
            if destination.is_finished:
                return None
            return _run_locked(job, destination.existing, partial, executor, strict=strict, overwrite=overwrite)


def _looked_at_again(job: Job, output: Path, overwrite: bool) -> Destination:
    """Another process has written and synced it since. If that ran this very job, there is nothing left to replace."""
    try:
        return look_at(job, output, overwrite=False, every_byte=False)
    except HyperftirError:
        if not overwrite:
            raise
    return look_at(job, output, overwrite=True)


def _run_locked(
    job: Job, existing: Existing | None, partial: Partial, executor: Executor, *, strict: bool, overwrite: bool
) -> Outcome:
    source, output, mending = job.source, partial.output, existing if _in_place(existing) else None
    if existing:
        log.warning("%s: mending it, as %s.", output, listing(existing.reasons, 4))
    kept = mending.kept if mending else {}
    report_faults(source.path, [fault for place, fault in source.faults.items() if place not in kept], strict=strict)
    started = [step.start(partial.inputs) for step in job.steps]
    partial.rehearse(replaces=not mending, surveys=bool(job.cleaning))
    inputs = inputs_of(job, [*(path for step in started for path in step.files), *job.references])
    settings, stamps = settings_of(job.labels.attrs), stamps_of(inputs)
    earlier_work = continuation(job, partial, settings, inputs, overwrite)
    begun = finished_tiles(job, partial, every_byte=False) if earlier_work else {}
    check_space(output, job.least_bytes(len(source.tiles.keys() - begun.keys() - kept.keys())))
    work = partial.begin(settings | {"mending": bool(mending)}, stamps, earlier_work)
    job, pipeline = fitted(job, _pipeline(job, started, executor), executor, work, str(sorted(stamps.items())))

    def with_this_fit(records: dict[Place, Record]) -> dict[Place, Record]:
        return {place: record for place, record in records.items() if record.findings.get("fit", "") == job.fit}

    done = with_this_fit(finished_tiles(job, partial, every_byte=True)) if earlier_work else {}
    if mending and kept:
        sound = {place: record for place, record in with_this_fit(kept).items() if place not in done}
        done |= kept_tiles(job, replace(mending, kept=sound), work)
    if lost := kept.keys() - done.keys() - source.tiles.keys():
        names = listing([tile_name(place) for place in sorted(lost)])
        raise HyperftirError(f"{output}: needs every tile again, and {source.path} now lacks {names}. Bring that back.")

    resumed, is_finished_store = len(done), source.labels.content == SPECTRA and source.path.is_dir()
    task = TileTask(
        pipeline, job.fit, tuple(job.maps), job.labels.stored, job.layout, partial.store, work, is_finished_store
    )
    faults = {place: fault for place, fault in source.faults.items() if place in source.tiles or place not in done}
    faults |= _run_tiles(job, task, executor, done, strict)
    if changed := changed_inputs(stamps, inputs):
        raise HyperftirError(f"{partial.path}: {changed}. Add --overwrite to start again.")
    findings = {place: done[place].findings for place in sorted(done)}
    report_faults(source.path, job.faults(findings).values(), strict=strict)
    faults |= job.faults(findings)
    for step in job.steps:
        step.review(findings)

    describe(job, partial.store, done, faults, work)
    check_output(output, job.labels.content, job.inputs)
    if mending:
        _mend(partial, mending, [shard_path(Path(), job.labels.stored, p).as_posix() for p in faults if p not in done])
        return Outcome(resumed, faults)
    check_nothing_added(output)
    if job.labels.content == INTERFEROGRAMS and is_taken(output):
        refuse_to_lose_tiles(job, output, faults)
    partial.publish()
    return Outcome(resumed, faults)


def _pipeline(job: Job, started: list[Started], executor: Executor) -> Pipeline:
    """Up to the cleaning."""
    source = job.source
    stages = tuple(
        Stage(step.function, labels.depth, labels.dtype) for step, labels in zip(started, job.stages, strict=False)
    )
    strips = ShardLayout.for_tile((1, *source.grid.tile_shape)).strips
    maps = tuple(name for step in job.steps for name in step.maps)
    on_gpu = any(step.is_on_gpu for step in job.steps) or bool(
        job.cleaning and executor.call(cleans_on_a_gpu, job.backend)
    )
    return Pipeline(source.labels.dtype, stages, strips, maps, flags=source.flags, on_gpu=on_gpu)


def _mend(partial: Partial, existing: Existing, lost_shards: list[str]) -> None:
    """What others have added to the store stays in it."""
    import zarr

    from hyperftir._store.writing import consolidate

    manifest, added = existing.found.manifest, additions(partial.output)
    attrs = {key: value for key, value in group_attrs(partial.output).items() if f"the attribute {key!r}" in added}
    chunks = [
        name for name in (manifest.files if manifest else ()) if (partial.store / name.partition("/")[0]).exists()
    ]
    partial.mend([*lost_shards, *chunks])
    if added:
        zarr.open_group(partial.output, mode="r+", use_consolidated=False).attrs.update(attrs)
        consolidate(partial.output)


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
    total = len(done) + len(left)
    for row in {place[0] for place in left}:
        shard_path(task.store, task.variable, (row, 0)).parent.mkdir(parents=True, exist_ok=True)
    if done:
        log.info("Resuming: %d of %d tiles are already done.", len(done), total)
    with progress_of(source.path.name) as progress:

        def on_done(place: Place, record: Record) -> None:
            if record.damage:
                damaged[place] = Fault(Status.DAMAGED, record.damage)
                report_faults(source.path, [damaged[place]], strict=strict)
            else:
                done[place] = record
                if strict:  # at once, and not hours later
                    report_faults(source.path, job.faults({place: record.findings}).values(), strict=True)
            progress(len(done) + len(damaged), total)

        progress(len(done), total)
        if left:
            executor.run(task, left, on_done)
    if not done:
        raise HyperftirError(f"{source.path}: no tile could be read. Copy the files again.")
    return damaged
