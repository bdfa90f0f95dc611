"""What `convert` prints at its end, and the exit status that follows from it."""

import os
from collections import Counter
from pathlib import Path
from typing import TYPE_CHECKING

import typer

from hyperftir._cli.console import say, show_table
from hyperftir._errors import byte_size

if TYPE_CHECKING:
    from hyperftir._jobs.entry import Entry


def show_outcome(entries: "list[Entry]", output: Path, *, batch: bool, dry_run: bool) -> None:
    from hyperftir._jobs.entry import space_needed
    from hyperftir._system.space import check_space, free_bytes

    if not (batch or dry_run):
        say(f"Wrote {output}" + f" ({entries[0].note})" * bool(entries[0].note))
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
