"""What the command prints: results on standard output, and notes, progress and errors on standard error."""

import json
import logging
import re
import shutil
import sys
import textwrap
import threading
import time
import traceback
import warnings
from collections.abc import Callable, Iterator, Mapping, Sequence
from contextlib import ExitStack, contextmanager, suppress
from typing import Any, TextIO

from hyperftir._errors import HyperftirWarning, log

_bar = threading.Lock()
_PREFIXES = {logging.WARNING: "Warning: ", logging.ERROR: "Error: "}


def _plain(text: str) -> str:
    """File names may hold characters that a terminal would obey, or that would begin a line of their own."""
    return re.sub(r"[\x00-\x1f\x7f-\x9f\u2028-\u202e\u2066-\u2069]", "?", text)


def _fitted(text: str, stream: TextIO) -> str:
    """A terminal would break a long line in mid-word. A log gets it whole, so that it can be searched."""
    width = shutil.get_terminal_size().columns - 1
    if not stream.isatty() or len(text) <= width:
        return _plain(text)
    how: dict[str, Any] = {"break_long_words": False, "break_on_hyphens": False, "subsequent_indent": "  "}
    return textwrap.fill(_plain(text), max(width, 20), **how)


def say(text: str, *, fitted: bool = True) -> None:
    print(_fitted(text, sys.stdout) if fitted else _plain(text), flush=True)


def note(text: str) -> None:
    with suppress(OSError):  # the terminal may have gone, and jobs must still be cancelled
        sys.stderr.write(_fitted(text, sys.stderr) + "\n")
        sys.stderr.flush()


def quote(lines: Sequence[str]) -> None:
    """Another program's lines, set off from ours."""
    for line in lines:
        note(f"  | {line}")


def show_json(value: object) -> None:
    print(json.dumps(value, indent=2), flush=True)


class _Notes(logging.Handler):
    def emit(self, record: logging.LogRecord) -> None:
        note(_PREFIXES.get(record.levelno, "") + record.getMessage())
        if record.exc_info:
            quote("".join(traceback.format_exception(*record.exc_info)).splitlines())


@contextmanager
def messages_on_stderr() -> Iterator[None]:
    for stream in (sys.stdout, sys.stderr):
        # A Windows pipe has a code page that cannot hold every file name.
        if hasattr(stream, "reconfigure"):
            stream.reconfigure(errors="backslashreplace")
    handler = _Notes()
    level = log.level
    propagate = log.propagate
    log.addHandler(handler)
    log.setLevel(logging.INFO)
    log.propagate = False
    try:
        with warnings.catch_warnings():
            warnings.simplefilter("always", HyperftirWarning)
            warnings.showwarning = lambda message, *_, **__: note(f"Warning: {message}")
            yield
    finally:
        log.removeHandler(handler)
        log.setLevel(level)
        log.propagate = propagate


def show_lines(lines: Mapping[str, str]) -> None:
    show_table([[key, value] for key, value in lines.items()])


def show_table(rows: Sequence[Sequence[str]]) -> None:
    """Plain columns. Only a terminal gets them wrapped, so that a path can be copied from a log."""
    widths = [max(map(len, column)) for column in zip(*rows, strict=True)]
    for row in rows:
        say("  ".join(cell.ljust(width) for cell, width in zip(row, widths, strict=True)).rstrip())


@contextmanager
def watch(name: str, unit: str) -> Iterator[Callable[[float, int], None]]:
    """A progress bar on a terminal, and otherwise a line for each tenth or each half minute."""
    # A terminal has room for one live bar, and a batch on a cluster runs several measurements at once.
    if not (sys.stderr.isatty() and _bar.acquire(blocking=False)):
        last_tenth = -1
        last_time = time.monotonic()

        def line(done: float, total: int) -> None:
            nonlocal last_tenth, last_time
            if 10 * done // total > last_tenth or time.monotonic() - last_time > 30:
                last_tenth = int(10 * done // total)
                last_time = time.monotonic()
                note(f"{name}: {done:g}/{total} {unit}")

        yield line
        return
    from rich import progress
    from rich.console import Console

    columns = (
        progress.TextColumn("{task.description}", markup=False),
        progress.BarColumn(),
        progress.MofNCompleteColumn(),
        unit,
        progress.TimeRemainingColumn(elapsed_when_finished=True),
    )
    with ExitStack() as stack:
        stack.callback(_bar.release)
        bar = stack.enter_context(progress.Progress(*columns, console=Console(stderr=True), redirect_stdout=False))
        task = bar.add_task(_plain(name), total=None, visible=False)
        yield lambda done, total: bar.update(task, completed=done, total=total, visible=True)
