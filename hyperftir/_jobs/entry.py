"""One measurement on its way from a request to a store, and its row in the table."""

import time
from collections.abc import Mapping
from contextlib import suppress
from dataclasses import dataclass
from pathlib import Path
from typing import NamedTuple

from hyperftir._clusters.executors import Executor
from hyperftir._errors import HyperftirError, log
from hyperftir._jobs.job import Job
from hyperftir._jobs.partial import BusyError, Partial
from hyperftir._jobs.planning import conversion_job, ingestion_job
from hyperftir._jobs.request import Request
from hyperftir._jobs.resuming import finished_tiles
from hyperftir._jobs.running import Destination, look_at, run_job
from hyperftir._model.grid import Place
from hyperftir._model.labels import has_data
from hyperftir._model.source import Fault, report_faults
from hyperftir._sources.opening import interferogram_source, open_source
from hyperftir._store.reading import Store
from hyperftir._system.paths import followed

FINISHED = "finished before"


class Row(NamedTuple):
    """What became of one measurement.

    `result` is "converted", "skipped" or "failed", and in a dry run "planned". `size` is in bytes. There is no
    `output` for a background, nor for a measurement that could not be opened.
    """

    measurement: Path
    output: Path | None
    size: int | None
    result: str
    note: str


@dataclass
class Entry:
    source: Path
    output: Path
    result: str = "planned"
    note: str = ""
    job: Job | None = None
    destination: Destination | None = None
    bytes_left: int = 0
    report: Path | None = None

    @property
    def row(self) -> Row:
        output = self.output if self.job or self.note == FINISHED else None
        return Row(self.source, output, self.job.least_bytes() if self.job else None, self.result, self.note)

    def open(self, request: Request) -> Job:
        if request.ingest:
            self.job = ingestion_job(interferogram_source(self.source))
        else:
            source = open_source(self.source, vendor_spectra=request.vendor_spectra)
            self.job = conversion_job(
                source, request.options, request.background, request.cleaning, strict=request.strict
            )
        self.source = self.job.source.path
        return self.job

    def plan(self, request: Request) -> None:
        """Find out whether it can be written, and how much of it is left."""
        assert self.job is not None
        source, real = self.job.source, followed(self.output)
        self.destination = look_at(self.job, real, overwrite=request.overwrite)
        existing = self.destination.existing
        if self.destination.is_finished:
            self._skip_as_finished(request)
            return
        kept = existing.kept if existing else {}
        faults = {place: fault for place, fault in source.faults.items() if place not in kept}
        if request.strict:
            report_faults(source.path, faults.values(), strict=True)
        done = {*kept, *finished_tiles(self.job, Partial(real), every_byte=False)}
        self.bytes_left = self.job.least_bytes(len(source.tiles.keys() - done))
        self._remark("", len(done), faults)

    def run(self, request: Request, executor: Executor) -> None:
        assert self.job is not None and self.destination is not None
        started = time.monotonic()
        outcome = run_job(self.job, self.destination, executor, strict=request.strict, overwrite=request.overwrite)
        if outcome is None:
            self._skip_as_finished(request)
            return
        self.result = "converted"
        self._remark(f"{time.monotonic() - started:.1f} s", outcome.resumed, outcome.faults)

    def _skip_as_finished(self, request: Request) -> None:
        self.result, self.note = "skipped", FINISHED
        # A crash may have left this after the store took its name.
        partial = Partial(followed(self.output))
        if partial.path.exists() and not request.dry_run:
            with suppress(BusyError, OSError), partial.locked():
                pass
        if request.strict:
            report_faults(self.output, Store(partial.output).tiles_and_faults()[1].values(), strict=True)

    def write_report(self) -> None:
        from hyperftir._report.page import report, report_path

        if self.result == "converted" or not report_path(self.output).exists():
            self.report = report(self.output)

    def fail(self, error: Exception) -> None:
        expected = isinstance(error, HyperftirError | OSError)
        self.result, self.note = "failed", str(error) if expected else f"unexpected {error!r}"
        log.error("%s", self.note, exc_info=None if expected else error)

    def _remark(self, seconds: str, resumed: int, faults: Mapping[Place, Fault]) -> None:
        mended = ("mended" if seconds else "to be mended") if self.destination and self.destination.existing else ""
        vendors = self.job and self.job.labels.attrs.get("spectra_made_by") == "vendor"
        doubtful = sum(bool(has_data(fault.status)) for fault in faults.values())
        counts = {"done before": resumed, "without data": len(faults) - doubtful, "not to be trusted": doubtful}
        notes = [f"{count} tile(s) {what}" for what, count in counts.items() if count]
        self.note = ", ".join(filter(None, [seconds, "the vendor's spectra" if vendors else "", mended, *notes]))


def space_needed(entries: list[Entry]) -> int:
    """A store that replaces another needs its room only until it is complete."""
    replacing = [
        entry.bytes_left
        for entry in entries
        if entry.output.exists() and not (entry.destination and entry.destination.existing)
    ]
    return sum(entry.bytes_left for entry in entries) - sum(replacing) + max(replacing, default=0)
