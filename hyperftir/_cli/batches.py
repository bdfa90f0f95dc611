"""What `convert` does with one measurement or with many, and the table at the end."""

import os
from collections import Counter
from contextlib import AbstractContextManager
from dataclasses import dataclass
from pathlib import Path

import typer

from hyperftir._cli.console import say, show_table, watch
from hyperftir._errors import byte_size
from hyperftir._io.sources import open_measurement
from hyperftir._io.store_reading import store_content
from hyperftir._jobs.batch import Entry, plan_entry, planned, run_entry
from hyperftir._jobs.discovery import discover
from hyperftir._jobs.executors import Executor
from hyperftir._jobs.job import plan_conversion
from hyperftir._jobs.running import check_space, free_bytes
from hyperftir._recipe.options import Options


def _is_batch(sources: list[Path], output: Path, names_a_folder: bool) -> bool:
    if len(sources) > 1:
        return True
    if output.suffix.lower() == ".zarr" or store_content(output):
        return False
    if names_a_folder or (sources[0].is_dir() and not store_content(sources[0])):
        return True
    # A wildcard that matches one file must still fill the folder that earlier batches filled.
    return output.is_dir() and (not any(output.iterdir()) or any(map(store_content, output.iterdir())))


@dataclass(frozen=True)
class Run:
    options: Options
    background: Path | None
    executor: AbstractContextManager[Executor]
    strict: bool
    overwrite: bool
    dry_run: bool
    report: bool

    def convert(self, sources: list[Path], output: Path, *, names_a_folder: bool) -> None:
        if _is_batch(sources, output, names_a_folder):
            self._many(sources, output)
            return
        job = plan_conversion(open_measurement(sources[0]), self.options, self.background)
        if self.dry_run:
            self._summarise([planned(job, output, strict=self.strict, overwrite=self.overwrite)], output)
            return
        entry = Entry(job.measurement.path, output, job=job)
        with self.executor as executor:
            run_entry(entry, executor, watch, strict=self.strict, overwrite=self.overwrite)
        say(f"Wrote {output} ({entry.note})")
        self._write_report(entry)

    def _many(self, sources: list[Path], folder: Path) -> None:
        found = discover(sources, folder)
        if self.options.quantity in ("single-beam", "phase"):  # a background that is named is then a sample
            found = [
                item._replace(is_background=item.is_background and not _is_named(item.source, sources))
                for item in found
            ]
        entries = [
            plan_entry(item, self.options, self.background, strict=self.strict, overwrite=self.overwrite)
            for item in found
        ]
        waiting = [entry for entry in entries if entry.state == "planned"]
        if waiting and not self.dry_run:
            check_space(folder, _space_needed(waiting))
            with self.executor as executor:
                for entry in waiting:
                    try:
                        run_entry(entry, executor, watch, strict=self.strict, overwrite=self.overwrite)
                    except Exception as error:
                        entry.fail(error)
        for entry in [] if self.dry_run else entries:
            try:
                self._write_report(entry)
            except Exception as error:
                entry.fail(error)
        self._summarise(entries, folder)

    def _write_report(self, entry: Entry) -> None:
        if self.report and entry.job and entry.state != "failed":
            from hyperftir._report.page import report, report_path

            if entry.state == "converted" or not report_path(entry.output).exists():
                say(f"Wrote {report(entry.output)}")

    def _summarise(self, entries: list[Entry], output: Path) -> None:
        rows = [["Measurement", "Output", "Size", "Result", ""]]
        for entry in entries:
            size = byte_size(entry.job.least_bytes(len(entry.job.measurement.tiles))) if entry.job else ""
            rows.append(
                [
                    _nearby(entry.source),
                    _nearby(entry.output) if entry.job else "",
                    size,
                    entry.state,
                    entry.note,
                ]
            )
        show_table(rows)
        counts = Counter(entry.state for entry in entries)
        say(", ".join(f"{count} {state}" for state, count in counts.items()) + ".")
        if self.dry_run:
            needed = _space_needed(entries)
            say(
                f"Nothing was written. The plan needs {byte_size(needed)}, and {byte_size(free_bytes(output))} is free."
            )
            check_space(output, needed)
        if counts["failed"]:
            raise typer.Exit(1)


def _is_named(header: Path, sources: list[Path]) -> bool:
    return any(
        source.with_suffix("") == header.with_suffix("") for source in sources if source.is_file() or source == header
    )


def _space_needed(entries: list[Entry]) -> int:
    """A store that replaces another needs its room only until it is complete."""
    replacing = [entry.bytes_left for entry in entries if entry.output.exists()]
    return sum(entry.bytes_left for entry in entries) - sum(replacing) + max(replacing, default=0)


def _nearby(path: Path) -> str:
    return os.path.relpath(path) if path.is_relative_to(Path.cwd()) else str(path)
