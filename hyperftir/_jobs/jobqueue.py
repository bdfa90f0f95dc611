"""Starting workers through a batch system."""

import logging
import re
import shlex
import shutil
import sys
from collections.abc import Iterator
from contextlib import contextmanager
from dataclasses import dataclass
from queue import SimpleQueue
from typing import Any

from hyperftir._errors import HyperftirError, UsageError, log
from hyperftir._jobs.executors import Cluster, Executor, needs_cluster_extra
from hyperftir._recipe.options import check_choice

# The dask-jobqueue class, the submit command, and the directive that asks for GPUs
SYSTEMS = {
    "slurm": ("SLURMCluster", "sbatch", "--gres=gpu:{}"),
    "pbs": ("PBSCluster", "qsub", ""),
    "lsf": ("LSFCluster", "bsub", '-gpu "num={}"'),
    "sge": ("SGECluster", "qsub", "-l gpu={}"),
}
# These go into a shell script, so each may hold only what such a value needs.
_NAME = r"\w[\w.,@:/+-]*"
_FORMS = {
    "queue": _NAME,
    "account": _NAME,
    "interface": _NAME,
    "walltime": r"([0-9]+-)?[0-9]{1,4}(:[0-9]{2}){0,2}",
    "memory": r"[0-9]+(\.[0-9]+)? ?[kKMGT]i?B",
}


@dataclass(frozen=True)
class JobQueue:
    """None leaves a setting to the site's dask-jobqueue configuration."""

    system: str
    jobs: int = 1
    queue: str | None = None
    account: str | None = None
    walltime: str | None = None
    cores: int = 4
    memory: str | None = None
    gpus: int = 0
    interface: str | None = None

    def __post_init__(self) -> None:
        check_choice("--cluster", self.system, tuple(SYSTEMS))
        for name, form in _FORMS.items():
            value = getattr(self, name)
            if value is not None and not re.fullmatch(form, value, re.ASCII):
                example = {"walltime": "02:00:00", "memory": "16GB"}.get(name, "gpu-long")
                raise UsageError(f"--{name} {value!r} cannot go into a job script. Give one like {example}.")
        if self.jobs < 1 or self.gpus < 0 or self.cores < max(1, self.gpus):
            raise UsageError("--jobs must be at least 1, and --cores at least 1 and at least --gpus.")

    def settings(self) -> dict[str, Any]:
        """The arguments of the dask-jobqueue class."""
        import dask
        from dask.utils import parse_bytes

        memory = self.memory or f"{2 * self.cores + 2}GB"
        directives = list(dask.config.get(f"jobqueue.{self.system}.job-extra-directives", None) or [])
        settings: dict[str, Any] = {
            "job_name": "hyperftir",
            "cores": self.cores,
            "processes": max(1, self.gpus),
            "memory": memory,
            "queue": self.queue,
            "account" if self.system in ("slurm", "pbs") else "project": self.account,
            "walltime": self.walltime,
            "interface": self.interface,
            "python": shlex.quote(sys.executable),
            "job_extra_directives": directives,
        }
        if self.system == "lsf" and self.walltime and self.walltime.count(":") == 2:
            settings["walltime"] = self.walltime.rpartition(":")[0]  # LSF takes hours and minutes
        if self.gpus and self.system == "pbs":
            settings["resource_spec"] = f"select=1:ncpus={self.cores}:mem={parse_bytes(memory)}B:ngpus={self.gpus}"
        elif self.gpus:
            directives.append(SYSTEMS[self.system][2].format(self.gpus))
        return settings


def gpu_of(worker_name: str, gpus: int) -> int:
    """The workers of one job are named JOB-0, JOB-1 and so on."""
    return int(worker_name.rpartition("-")[2]) if gpus > 1 else 0


def _one_gpu_each(gpus: int) -> Any:
    from distributed import WorkerPlugin

    class OneGpuEach(WorkerPlugin):
        def setup(self, worker: Any) -> None:
            from hyperftir._backends.cuda.devices import restrict_to

            restrict_to(gpu_of(str(worker.name), gpus))

    return OneGpuEach()


def _reporting(job_class: Any, outcomes: SimpleQueue[str]) -> Any:
    """Jobs are submitted in the background, where a refusal is only logged and we would wait for ever."""

    class Job(job_class):  # type: ignore[misc]
        async def start(self) -> None:
            from distributed import Status

            try:
                await super().start()
            except Exception as error:
                self.status = Status.running  # the only state from which the cluster closes it quietly
                outcomes.put(" ".join(str(error).rpartition("stderr:")[2].split()) or repr(error))
            else:
                outcomes.put("")

    return Job


@contextmanager
def submitted(queue: JobQueue) -> Iterator[Executor]:
    """Submit the jobs, and cancel them on the way out."""
    try:
        import dask_jobqueue
        from distributed import Client
    except ImportError:
        raise needs_cluster_extra() from None
    name, command, _ = SYSTEMS[queue.system]
    if shutil.which(command) is None:
        raise HyperftirError(
            f"--cluster {queue.system}: {command} is not on the PATH. Run this on the cluster's login node."
        )
    # Workers must reach the scheduler, but nobody else needs its web pages.
    scheduler = {"dashboard": False, "dashboard_address": "127.0.0.1:0"}
    kind, outcomes = getattr(dask_jobqueue, name), SimpleQueue[str]()
    try:
        cluster = kind(job_cls=_reporting(kind.job_cls, outcomes), scheduler_options=scheduler, **queue.settings())
    except (OSError, ValueError, RuntimeError) as error:
        raise HyperftirError(f"--cluster {queue.system}: cannot start ({error}). Check the cluster options.") from error
    with cluster, Client(cluster, set_as_default=False) as client:
        if queue.gpus:
            client.register_plugin(_one_gpu_each(queue.gpus))
        cluster.scale(jobs=queue.jobs)
        if refusal := next(filter(None, [outcomes.get() for _ in range(queue.jobs)]), None):
            raise HyperftirError(f"{command} refused the job: {refusal}. Check --queue, --account and --walltime.")
        # Keeps the number of jobs up when some reach their wall time
        cluster.adapt(minimum_jobs=queue.jobs, maximum_jobs=queue.jobs)
        log.info("Submitted %d job(s) with %s. Work starts when the first one does.", queue.jobs, command)
        try:
            yield Cluster(client)
        finally:
            # Cancelled workers drop their connections, which Dask would report with tracebacks.
            logging.getLogger("distributed").setLevel(logging.CRITICAL)
