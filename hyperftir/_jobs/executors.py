"""Where tasks run: on this process's threads, which opens no port, or on a Dask cluster."""

import math
import os
import sys
import threading
from collections.abc import Callable, Iterator, Mapping
from concurrent.futures import ThreadPoolExecutor
from contextlib import contextmanager
from dataclasses import dataclass
from functools import partial
from typing import Any, Protocol, TypeVar

from hyperftir._errors import HyperftirError
from hyperftir._jobs.records import Record
from hyperftir._jobs.tasks import TileTask
from hyperftir._model.grid import Place
from hyperftir._model.source import Tile
from hyperftir._steps.background_tiles import forget_background
from hyperftir._steps.step import Workers

T = TypeVar("T")
OnDone = Callable[[Place, Record], None]
# So many threads outrun most disks, and with ordinary tiles they stay within 2 GiB.
_MOST_WORKERS = 8


class Executor(Workers, Protocol):
    def run(self, task: TileTask, tiles: Mapping[Place, Tile], on_done: OnDone) -> None: ...


def default_workers(tile_shape: tuple[int, ...]) -> int:
    import psutil

    cores = len(os.sched_getaffinity(0)) if hasattr(os, "sched_getaffinity") else os.cpu_count() or 1
    # A worker holds a tile and two strips. Half of the free memory is left to the page cache and the user.
    room = int(psutil.virtual_memory().available) // (2 * 6 * math.prod(tile_shape))
    return max(1, min(cores, room, _MOST_WORKERS))


@dataclass(frozen=True)
class Threads:
    workers: int | None = None

    def call(self, function: Callable[..., T], *arguments: object) -> T:
        return function(*arguments)

    def run(self, task: TileTask, tiles: Mapping[Place, Tile], on_done: OnDone) -> None:
        import dask.threaded

        # Dask starts with the key that sorts last, and a hard disk is quickest in the order of the scan.
        places = {f"tile-{len(tiles) - number:06d}": place for number, place in enumerate(tiles)}
        workers = self.workers or default_workers(next(iter(tiles.values())).shape)
        # A spare thread takes over while another only waits for the disk.
        turn, spare = threading.Semaphore(workers), task.waits_for_the_disk and workers < _MOST_WORKERS
        graph = {key: (partial(task, place, tiles[place], turn),) for key, place in places.items()}

        def finished(key: str, record: Record, *_: object) -> None:
            on_done(places[key], record)

        try:
            # Leaving this block waits for the running tiles, so nothing writes once the lock is freed.
            with ThreadPoolExecutor(workers + spare) as pool:
                dask.threaded.get(graph, list(graph), pool=pool, callbacks=[(None, None, None, finished, None)])
        finally:
            forget_background()


@dataclass(frozen=True)
class Cluster:
    client: Any

    def call(self, function: Callable[..., T], *arguments: object) -> T:
        with _cluster_errors():
            result: T = self.client.submit(partial(function, *arguments), pure=False).result()
        return result

    def run(self, task: TileTask, tiles: Mapping[Place, Tile], on_done: OnDone) -> None:
        from distributed import as_completed

        key = f"tile-{os.urandom(8).hex()}"
        calls = [partial(task, *item) for item in tiles.items()]
        futures = self.client.map(_run, calls, key=[(key, *place) for place in tiles])
        try:
            with _cluster_errors():
                for future in as_completed(futures, loop=self.client.loop):
                    on_done(future.key[1:], future.result())
        finally:
            if self.client.status == "running":
                self.client.cancel(futures)


def _run(call: Callable[[], Record]) -> Record:
    return call()


@contextmanager
def _cluster_errors() -> Iterator[None]:
    from concurrent.futures import CancelledError

    from distributed import KilledWorker
    from distributed.comm import CommClosedError

    try:
        yield
    except KilledWorker as error:
        raise HyperftirError(
            "Workers died again and again on one tile, most likely for want of memory. "
            "Give them more, and run the same command again to go on."
        ) from error
    except (CancelledError, CommClosedError) as error:
        raise HyperftirError(f"The scheduler was lost ({error}). Run the same command again to go on.") from error


def needs_cluster_extra() -> HyperftirError:
    return HyperftirError('Clusters need an extra: pip install "hyperftir[cluster]".')


@contextmanager
def executor_for(workers: int | None, scheduler: str | None) -> Iterator[Executor]:
    """The named scheduler; or so many threads; or the caller's active Client; or threads."""
    if scheduler is None:
        client = _active_client() if workers is None else None
        yield Cluster(client) if client else Threads(workers)
        return
    try:
        from distributed import Client
    except ImportError:
        raise needs_cluster_extra() from None
    try:
        client = Client(scheduler, set_as_default=False, timeout=10)
    except (OSError, ValueError) as error:
        raise HyperftirError(
            f"No Dask scheduler answers at {scheduler} ({error}). Check the address, or drop --scheduler."
        ) from error
    try:
        yield Cluster(client)
    finally:
        client.close()


def _active_client() -> Any:
    distributed = sys.modules.get("distributed")
    try:
        return distributed.default_client() if distributed else None
    except ValueError:
        return None
