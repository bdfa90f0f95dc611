"""Work on several cores whose results are used in order, with only a few of them held at a time."""

import threading
from collections import deque
from collections.abc import Callable, Iterable, Iterator
from concurrent.futures import Future, ThreadPoolExecutor
from contextlib import ExitStack, contextmanager
from functools import cache, partial
from typing import Any, TypeVar

from hyperftir._system.allowance import allowed_cores

S = TypeVar("S")
T = TypeVar("T")
# More would only wait for memory.
_MOST_THREADS = 6
_lock, _holders = threading.Lock(), list[ExitStack]()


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

    Most builds have one limit for the process, which lasts until the last thread has left. Only the thread that set
    it may lift it, so that is a thread of its own. Other builds have a limit for each thread.
    """
    limit = partial(_blas().limit, limits=1, user_api="blas")
    with _lock:
        _holders.append(stack := ExitStack())
        if len(_holders) == 1:
            keeper = stack.enter_context(ThreadPoolExecutor(1))
            held = keeper.submit(limit).result()
            stack.callback(lambda: keeper.submit(held.__exit__, None, None, None).result())
    try:
        with limit():
            yield
    finally:
        with _lock:
            _holders.pop().close()
