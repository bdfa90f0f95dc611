"""The cores and the memory that this process may use, which in a batch job are fewer than the machine's."""

import os
from pathlib import Path

# SLURM's, PBS's, LSF's and SGE's. Many sites set no affinity.
_CORES = ("SLURM_CPUS_PER_TASK", "NCPUS", "LSB_DJOB_NUMPROC", "NSLOTS")


def _number(name: str) -> int:
    text = os.environ.get(name, "")
    return int(text) if text.isascii() and text.isdigit() else 0


def allowed_cores() -> int:
    cores = len(os.sched_getaffinity(0)) if hasattr(os, "sched_getaffinity") else os.cpu_count() or 1
    granted = next(filter(None, map(_number, (*_CORES, "SLURM_CPUS_ON_NODE"))), cores)
    return min(cores, granted)


def memory_limit() -> int | None:
    """In bytes: the job's, or the container's."""
    cores = _number("SLURM_CPUS_ON_NODE") or _number("SLURM_CPUS_PER_TASK") or 1
    limits = [2**20 * (_number("SLURM_MEM_PER_NODE") or cores * _number("SLURM_MEM_PER_CPU"))]
    try:
        groups = [line.split(":", 2) for line in Path("/proc/self/cgroup").read_text("utf-8").splitlines()]
    except OSError:
        groups = []
    for _, controllers, name in groups:
        root, file = ("memory", "memory.limit_in_bytes") if controllers == "memory" else ("", "memory.max")
        for group in (Path(name), *Path(name).parents):
            try:
                limits.append(int(Path("/sys/fs/cgroup", root, *group.parts[1:], file).read_text("ascii")))
            except (OSError, ValueError):  # none is set
                continue
    return min(filter(None, limits), default=None)
