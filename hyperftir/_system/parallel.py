"""Work on several cores whose results are used in order, with only a few of them held at a time."""

from collections import deque
from collections.abc import Callable, Iterable, Iterator
from concurrent.futures import Future, ThreadPoolExecutor
from typing import TypeVar

from hyperftir._system.allowance import allowed_cores

S = TypeVar("S")
T = TypeVar("T")
# More would only wait for memory.
_MOST_THREADS = 6


def in_order(function: Callable[[S], T], items: Iterable[S]) -> Iterator[T]:
    threads, ahead = min(allowed_cores(), _MOST_THREADS), deque[Future[T]]()
    with ThreadPoolExecutor(threads) as pool:
        for item in items:
            ahead.append(pool.submit(function, item))
            if len(ahead) > threads:
                yield ahead.popleft().result()
        while ahead:
            yield ahead.popleft().result()
