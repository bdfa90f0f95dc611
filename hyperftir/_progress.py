"""How long work reports its progress. The command watches it, and a Python caller sees nothing."""

from collections.abc import Callable, Iterator
from contextlib import AbstractContextManager, contextmanager, nullcontext
from contextvars import ContextVar
from functools import partial

# Called with how much is done, and of how much
Progress = Callable[[float, int], None]
Watcher = Callable[[str, str], AbstractContextManager[Progress]]

_watcher = ContextVar[Watcher | None]("watcher", default=None)
_part = ContextVar[Callable[[float], None] | None]("part", default=None)
# By a job's name: who is told how far each of its tiles has come. A task is pickled, and so cannot carry this.
part_watchers: dict[object, Callable[[object, float], None]] = {}


@contextmanager
def as_part_of(job: object, tile: object) -> Iterator[None]:
    """What this thread reports meanwhile concerns this tile. On another machine than the job's, nobody hears it."""
    watcher = part_watchers.get(job)
    token = _part.set(watcher and partial(watcher, tile))
    try:
        yield
    finally:
        _part.reset(token)


def report_part(share: float) -> None:
    if report := _part.get():
        report(share)


@contextmanager
def watched_by(watcher: Watcher) -> Iterator[None]:
    token = _watcher.set(watcher)
    try:
        yield
    finally:
        _watcher.reset(token)


def progress_of(name: str, unit: str = "tiles") -> AbstractContextManager[Progress]:
    watcher = _watcher.get()
    return watcher(name, unit) if watcher else nullcontext(lambda done, total: None)
