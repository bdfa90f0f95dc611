"""Work on several cores whose results are used in order, with only a few of them held at a time."""

import threading
from collections import deque
from collections.abc import Callable, Iterable, Iterator
from concurrent.futures import Future, ThreadPoolExecutor
from contextlib import contextmanager
from functools import cache
from typing import Any, TypeVar

from hyperftir._system.allowance import allowed_cores

S = TypeVar("S")
T = TypeVar("T")
# More would only wait for memory.
_MOST_THREADS = 6
_lock, _limits = threading.Lock(), list[Any]()


def in_order(function: Callable[[S], T], items: Iterable[S]) -> Iterator[T]:
    threads, ahead = min(allowed_cores(), _MOST_THREADS), deque[Future[T]]()
    with ThreadPoolExecutor(threads) as pool:
        for item in items:
            ahead.append(pool.submit(function, item))
            if len(ahead) > threads:
                yield ahead.popleft().result()
        while ahead:
            yield ahead.popleft().result()


@cache
def _blas() -> Any:
    from threadpoolctl import ThreadpoolController

    return ThreadpoolController()


@contextmanager
def one_blas_thread() -> Iterator[None]:
    """Tiles have their own threads, and BLAS's would make the last digits depend on the number of cores.

    The limit is the whole process's, so it is lifted only when the last thread has left.
    """
    with _lock:
        _limits.append(None if _limits else _blas().limit(limits=1, user_api="blas"))
    try:
        yield
    finally:
        with _lock:
            if first := _limits.pop():
                first.restore_original_limits()
