"""Options that several commands share."""

from pathlib import Path
from typing import Annotated, Any

import typer

from hyperftir._recipe.options import BACKENDS


def option(*names: str, help: str, metavar: str | None = None) -> Any:
    return typer.Option(*names, help=help, metavar=metavar, show_default=False)


def argument(metavar: str, help: str) -> Any:
    return typer.Argument(metavar=metavar, help=help, show_default=False)


def example(*commands: str) -> str:
    return "\b\nExample:\n" + "\n".join(f"  hyperftir {command}" for command in commands)


Input = Annotated[Path, argument("INPUT", "Any file of a measurement, its folder, or a store.")]
Store = Annotated[Path, argument("STORE", "A store made by convert, or any Zarr store of a cube.")]
Background = Annotated[
    Path | None, option("-b", "--background", help="The background. Default: the one that the header names.")
]
Range = Annotated[
    tuple[float, float] | None,
    option("--range", metavar="LOW HIGH", help="Keep the bands between these wavenumbers (cm-1)."),
]
Backend = Annotated[str, option("--backend", metavar="NAME", help=f"{', '.join(BACKENDS)}. Default: auto.")]
Strict = Annotated[
    bool, option("--strict", help="Refuse faulty tiles and doubtful backgrounds, which otherwise get a warning.")
]
Overwrite = Annotated[bool, option("--overwrite", help="Replace a finished output, once the new one is complete.")]
DryRun = Annotated[bool, option("--dry-run", help="Show the plan and the output sizes, and write nothing.")]
Json = Annotated[bool, option("--json", help="Print JSON.")]

Workers = Annotated[
    int | None, option("--workers", metavar="N", help="Local threads. Default: one for each core, up to 8.")
]
Scheduler = Annotated[str | None, option("--scheduler", metavar="ADDRESS", help="Use a running Dask cluster.")]
Cluster = Annotated[
    str | None, option("--cluster", metavar="SYSTEM", help="Submit workers through slurm, pbs, lsf or sge.")
]
Jobs = Annotated[int | None, option("--jobs", metavar="N", help="With --cluster: how many jobs. Default: 1.")]
Queue = Annotated[str | None, option("--queue", metavar="NAME", help="With --cluster: the queue or partition.")]
Account = Annotated[str | None, option("--account", metavar="NAME", help="With --cluster: the account to charge.")]
Walltime = Annotated[
    str | None, option("--walltime", metavar="HH:MM:SS", help="With --cluster: each job's time limit.")
]
Cores = Annotated[int | None, option("--cores", metavar="N", help="With --cluster: cores per job. Default: 4.")]
Memory = Annotated[str | None, option("--memory", metavar="SIZE", help="With --cluster: memory per job, such as 16GB.")]
Gpus = Annotated[int | None, option("--gpus", metavar="N", help="With --cluster: GPUs per job, with one worker each.")]
Interface = Annotated[
    str | None,
    option("--interface", metavar="NAME", help="With --cluster: the network interface, such as ib0."),
]
