"""Running a batch's measurements: several at once on a cluster, and shared out among the processes of a job array.

A measurement belongs to whoever holds its lock. The operating system frees that when a process dies, so any number
of processes can be given the same batch, and need nothing else to agree on.
"""

import time
from collections import deque
from concurrent.futures import FIRST_COMPLETED, Future, ThreadPoolExecutor, wait
from contextvars import copy_context

from hyperftir._clusters.executors import Executor
from hyperftir._clusters.scheduler import ClusterError
from hyperftir._errors import listing, log
from hyperftir._jobs.entry import Entry
from hyperftir._jobs.partial import BusyError
from hyperftir._jobs.request import Request

# Seconds between tries of a measurement that another process holds
_FIRST_PAUSE, _LONGEST_PAUSE = 0.25, 5.0


def run_entries(entries: list[Entry], request: Request, executor: Executor) -> None:
    """Returns only when each is finished or has failed, whichever process did it."""
    pause, said = _FIRST_PAUSE, ""
    while True:
        if executor.most_jobs > 1:
            _overlapping(entries, request, executor)
        else:
            for entry in entries:
                _try(entry, request, executor)
        entries = [entry for entry in entries if entry.result == "planned"]
        if not entries:
            return
        if (names := listing([entry.output.name for entry in entries], 4)) != said:
            log.info("Waiting for other processes, which are writing %s.", said := names)
        time.sleep(pause)
        pause = min(2 * pause, _LONGEST_PAUSE)


def _try(entry: Entry, request: Request, executor: Executor) -> None:
    try:
        entry.run(request, executor)
    except BusyError:
        pass
    except ClusterError:
        raise
    except Exception as error:
        entry.fail(error)


def _overlapping(entries: list[Entry], request: Request, executor: Executor) -> None:
    """Begin the next measurement whenever those that are running leave workers idle."""
    waiting, running = deque(entries), set[Future[None]]()
    with ThreadPoolExecutor(executor.most_jobs) as pool:
        try:
            while waiting or running:
                if waiting and (not running or (len(running) < executor.most_jobs and executor.is_hungry())):
                    running.add(pool.submit(copy_context().run, _try, waiting.popleft(), request, executor))
                done, running = wait(running, 0.05, FIRST_COMPLETED)
                for future in done:
                    future.result()
        except BaseException:
            executor.abort(ClusterError("The batch was stopped."))
            raise
