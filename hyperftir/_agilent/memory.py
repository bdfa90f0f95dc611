"""Within a batch, each folder is listed once and each header is read once."""

from collections.abc import Callable, Iterator
from contextlib import contextmanager
from contextvars import ContextVar
from pathlib import Path
from typing import Any, TypeVar, cast

T = TypeVar("T")
_memory = ContextVar[dict[tuple[object, Path], Any] | None]("memory", default=None)


@contextmanager
def remembering() -> Iterator[None]:
    token = _memory.set({})
    try:
        yield
    finally:
        _memory.reset(token)


def remembered(read: Callable[[Path], T]) -> Callable[[Path], T]:
    def recall(path: Path) -> T:
        memory = _memory.get()
        if memory is None:
            return read(path)
        if (read, path) not in memory:
            memory[read, path] = read(path)
        return cast(T, memory[read, path])

    return recall
