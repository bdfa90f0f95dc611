"""Whether a command line asks for one store or for a batch, and what it prints at its end."""

import os
from collections import Counter
from pathlib import Path

import typer

from hyperftir._cli.console import say, show_table
from hyperftir._errors import HyperftirError, byte_size
from hyperftir._formats.opening import holds_one_trace, locate
from hyperftir._jobs.entry import Entry, space_needed
from hyperftir._output.destination import is_taken
from hyperftir._store.probe import StoreProbe
from hyperftir._system.folders import children
from hyperftir._system.paths import check_space, free_bytes


def show_outcome(entries: list[Entry], output: Path, *, batch: bool, dry_run: bool) -> None:
    """Print what was written, and set the exit status."""
    if not (batch or dry_run):
        say(f"Wrote {output} ({entries[0].note})" if entries[0].note else f"Wrote {output}")
    for entry in entries:
        if entry.report:
            say(f"Wrote {entry.report}")
    counts = Counter(entry.result for entry in entries)
    if batch or dry_run:
        rows = [
            [_nearby(source), _nearby(store) if store else "", byte_size(size) if size else "", result, note]
            for source, store, size, result, note in (entry.row for entry in entries)
        ]
        show_table([["Measurement", "Output", "Size", "Result", ""], *rows])
        say(", ".join(f"{count} {result}" for result, count in counts.items()) + ".")
    if dry_run:
        needed = space_needed(entries)
        say(f"Nothing was written. The plan needs {byte_size(needed)}, and {byte_size(free_bytes(output))} is free.")
        check_space(output, needed)
    if counts["failed"]:
        raise typer.Exit(1)


def _nearby(path: Path) -> str:
    return os.path.relpath(path) if path.is_relative_to(Path.cwd()) else str(path)


def is_batch(sources: list[Path], output: Path, *, names_a_folder: bool) -> bool:
    if len(sources) > 1:
        return True
    if output.suffix.lower() == ".zarr" or StoreProbe(output).content or holds_one_trace(sources[0]):
        return False
    if names_a_folder or (sources[0].is_dir() and not StoreProbe(sources[0]).is_zarr):
        return True
    # A wildcard that matches one file must still fill the folder that earlier batches filled.
    return output.is_dir() and (not children(output) or any(StoreProbe(child).content for child in output.iterdir()))


def is_batch_to_ingest(sources: list[Path], output: Path, *, names_a_folder: bool) -> bool:
    """The same for `ingest`, where a folder with one measurement goes to one store, whatever that is called."""
    batch = is_batch(sources, output, names_a_folder=names_a_folder)
    if not batch or len(sources) > 1 or names_a_folder or is_taken(output):
        return batch
    try:
        locate(sources[0])
    except HyperftirError:
        return True
    return False
