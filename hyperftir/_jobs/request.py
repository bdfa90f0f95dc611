"""All that a caller may ask of `convert` or `ingest`, checked before any file is opened."""

from collections.abc import Mapping
from contextlib import AbstractContextManager
from dataclasses import dataclass, field, fields
from typing import Any

from hyperftir._cleaning.options import Cleaning
from hyperftir._clusters.executors import Executor
from hyperftir._clusters.jobqueue import JobQueue, submitted
from hyperftir._clusters.scheduler import executor_for
from hyperftir._errors import UsageError
from hyperftir._planner.background import GivenBackground
from hyperftir._recipe.options import Options


@dataclass(frozen=True, eq=False)
class Request:
    options: Options = field(default_factory=Options)
    job_queue: JobQueue | None = None
    cleaning: Cleaning = field(default_factory=Cleaning)
    ingest: bool = False
    background: GivenBackground = None
    vendor_spectra: bool = False
    laser_wavenumber: float | None = None
    sampling: float | None = None
    strict: bool = False
    overwrite: bool = False
    dry_run: bool = False
    report: bool = False
    workers: int | None = None
    scheduler: str | None = None

    @classmethod
    def among(cls, arguments: Mapping[str, Any]) -> "Request":
        """From a function's arguments, which bear the names of these fields and of theirs."""
        queue = {f.name: arguments[f.name] for f in fields(JobQueue) if arguments.get(f.name) is not None}
        if queue and arguments.get("cluster") is None:
            raise UsageError(f"--{next(iter(queue))} goes with --cluster. For local threads, use --workers.")
        job_queue = None if arguments.get("cluster") is None else JobQueue(arguments["cluster"], **queue)
        own = {f.name: arguments[f.name] for f in fields(cls)[3:] if f.name in arguments}
        return cls(Options.among(arguments), job_queue, Cleaning.among(arguments), **own)

    def __post_init__(self) -> None:
        if self.workers is not None and not (isinstance(self.workers, int) and self.workers >= 1):
            raise UsageError(f"--workers takes a whole number from 1 up, not {self.workers!r}.")
        if self.job_queue and (self.workers is not None or self.scheduler is not None):
            raise UsageError("--cluster starts its own workers. Drop --workers and --scheduler.")
        if self.workers is not None and self.scheduler is not None:
            raise UsageError("--workers counts local threads, and --scheduler uses a cluster's. Give one of them.")
        if self.report and self.options.phase == "none":
            raise UsageError("--report cannot show the complex spectra of --phase none. Drop one of them.")

    def executor(self) -> AbstractContextManager[Executor]:
        """Nothing starts until the result is entered."""
        return submitted(self.job_queue) if self.job_queue else executor_for(self.workers, self.scheduler)
