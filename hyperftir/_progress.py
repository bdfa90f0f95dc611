"""How long work reports its progress. The command watches it, and a Python caller sees nothing."""

from collections.abc import Callable, Iterator
from contextlib import AbstractContextManager, contextmanager, nullcontext
from contextvars import ContextVar

# Called with how much is done, and of how much
Progress = Callable[[int, int], None]
Watcher = Callable[[str, str], AbstractContextManager[Progress]]

_watcher = ContextVar[Watcher | None]("watcher", default=None)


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
