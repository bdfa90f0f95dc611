"""Many measurements in one run. One that fails does not stop the others."""

import time
from collections.abc import Callable
from contextlib import AbstractContextManager
from dataclasses import dataclass
from pathlib import Path

from hyperftir._errors import HyperftirError, log
from hyperftir._io.agilent_files import fold
from hyperftir._io.labels import SPECTRA
from hyperftir._io.measurement import report_faults
from hyperftir._io.sources import open_measurement
from hyperftir._io.store_reading import store_attrs, store_content
from hyperftir._jobs.discovery import Found
from hyperftir._jobs.executors import Executor
from hyperftir._jobs.job import Job, plan_conversion
from hyperftir._jobs.partial import check_output
from hyperftir._jobs.running import Progress, finished_tiles, run_job
from hyperftir._recipe.options import Options


@dataclass
class Entry:
    """One line of the table. `state` is planned, converted, skipped or failed."""

    source: Path
    output: Path
    state: str = "planned"
    note: str = ""
    job: Job | None = None
    bytes_left: int = 0

    def fail(self, error: Exception) -> None:
        expected = isinstance(error, HyperftirError | OSError)
        self.state, self.note = "failed", str(error) if expected else f"unexpected {error!r}"
        log.error("%s", self.note, exc_info=None if expected else error)


def planned(job: Job, output: Path, *, strict: bool, overwrite: bool) -> Entry:
    check_output(output, job.content, job.inputs, overwrite)
    faults = job.measurement.fault_messages
    if strict:
        report_faults(job.measurement.path, faults, strict=True)
    done = len(finished_tiles(job, output))
    left = job.least_bytes(len(job.measurement.tiles) - done)
    return Entry(job.measurement.path, output, "planned", _tile_note(done, len(faults)), job, left)


def plan_entry(found: Found, options: Options, background: Path | None, *, strict: bool, overwrite: bool) -> Entry:
    entry = Entry(found.source, found.output, "skipped", "a background")
    finished = store_attrs(found.output) if not overwrite and store_content(found.output) == SPECTRA else None
    if found.is_background or (
        background and fold(str(background.with_suffix(""))) == fold(str(found.source.with_suffix("")))
    ):
        return entry
    try:
        job = plan_conversion(open_measurement(found.source), options, background)
        if not finished:
            return planned(job, found.output, strict=strict, overwrite=overwrite)
        entry.job, entry.note = job, _finished_note(job, finished)
    except Exception as error:
        if finished:  # its inputs may have been archived since
            entry.note = "finished before"
        else:
            entry.fail(error)
    return entry


def _finished_note(job: Job, attrs: dict[str, object]) -> str:
    wanted = {**job.measurement.acquisition.attrs(), **(job.recipe.attrs() if job.recipe else {})}
    changed = [key for key, value in wanted.items() if attrs.get(key) != value]
    if job.background and Path(str(attrs.get("background"))).stem != job.background.path.stem:
        changed.append("background")
    return f"finished before, but with another {changed[0]}: add --overwrite" if changed else "finished before"


def _tile_note(resumed: int, without_data: int) -> str:
    counts = {"done before": resumed, "without data": without_data}
    return ", ".join(f"{count} tile(s) {what}" for what, count in counts.items() if count)


def run_entry(
    entry: Entry,
    executor: Executor,
    watch: Callable[[str], AbstractContextManager[Progress]],
    *,
    strict: bool,
    overwrite: bool,
) -> None:
    assert entry.job is not None
    started = time.monotonic()
    with watch(entry.source.name) as progress:
        outcome = run_job(entry.job, entry.output, executor, strict=strict, overwrite=overwrite, progress=progress)
    notes = f"{time.monotonic() - started:.1f} s", _tile_note(outcome.resumed, outcome.without_data)
    entry.state, entry.note = "converted", ", ".join(filter(None, notes))
