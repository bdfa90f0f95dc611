"""All that a caller may ask of `convert` or `ingest`, as a few option objects that are checked before any work."""

from collections.abc import Mapping, Sequence
from contextlib import AbstractContextManager
from dataclasses import dataclass, fields
from typing import Any, TypedDict

from hyperftir._clusters.executors import Executor
from hyperftir._clusters.jobqueue import BatchSystem, JobQueue, submitted
from hyperftir._clusters.scheduler import executor_for
from hyperftir._errors import UsageError, check_count, check_switch
from hyperftir._formats.format import ReadOptions
from hyperftir._output.planned import StoreOptions
from hyperftir._recipe.options import Backend, Phase, Preset, Quantity, Sweeps, TransformOptions, Zpd
from hyperftir._steps.bin_pixels import BinPixels
from hyperftir._steps.catalogue import step_from
from hyperftir._steps.denoise import Denoise
from hyperftir._steps.remove_gases import RemoveGases
from hyperftir._steps.step import Step
from hyperftir._transform.background import GivenBackground


class IngestKeywords(TypedDict, total=False):
    """The keywords of `ingest`, which `convert` takes too."""

    background: GivenBackground
    workers: int | None
    scheduler: str | None
    strict: bool
    overwrite: bool
    dry_run: bool
    cluster: BatchSystem | None
    jobs: int | None
    queue: str | None
    account: str | None
    walltime: str | None
    cores: int | None
    memory: str | None
    gpus: int | None
    interface: str | None


class ConvertKeywords(IngestKeywords, total=False):
    """The keywords of `convert` and `convert_batch`. Each is a field of one of the option objects below."""

    quantity: Quantity
    preset: Preset | None
    apodization: str | None
    phase: Phase | None
    zero_fill: int | None
    wavenumber_range: tuple[float, float] | None
    resolution: float | None
    phase_resolution: float | None
    zpd: Zpd
    ramp: bool | None
    sweeps: Sweeps
    backend: Backend
    laser_wavenumber: float | None
    sampling: float | None
    vendor_spectra: bool
    remove_gases: bool
    gas_reference: GivenBackground
    bin: int | None
    denoise: bool
    components: int | None
    compact: bool
    steps: Sequence[Mapping[str, Any]]
    tolerance: float | None
    region: tuple[int, int, int, int] | None
    report: bool


@dataclass(frozen=True, eq=False)
class StepOptions:
    """The steps that have keywords of their own, which run in this order, and then any other `steps`."""

    remove_gases: bool = False
    gas_reference: GivenBackground = None
    bin: int | None = None
    denoise: bool = False
    components: int | None = None
    compact: bool = False
    steps: Sequence[Mapping[str, Any]] = ()

    def __post_init__(self) -> None:
        check_count("`--bin`", self.bin)
        check_count("`--components`", self.components)
        for option, is_given, step, is_on in (
            ("`--gas-reference`", self.gas_reference is not None, "`--remove-gases`", self.remove_gases),
            ("`--components`", self.components is not None, "`--denoise`", self.denoise),
            ("`--compact`", self.compact, "`--denoise`", self.denoise),
        ):
            if is_given and not is_on:
                raise UsageError(f"{option} goes with {step}. Add that, or drop {option}.")

    def in_order(self) -> tuple[Step, ...]:
        steps: list[Step] = []
        if self.remove_gases:
            steps.append(RemoveGases(gas_reference=self.gas_reference))
        if self.bin and self.bin > 1:
            steps.append(BinPixels(n=self.bin))
        if self.denoise:
            steps.append(Denoise(components=self.components, compact=self.compact))
        entries = [self.steps] if isinstance(self.steps, Mapping | str) else self.steps or ()
        return *steps, *map(step_from, entries)


@dataclass(frozen=True)
class WorkerOptions:
    """Where the tiles run: on so many local threads, on a Dask scheduler, or in the jobs of a batch system."""

    workers: int | None = None
    scheduler: str | None = None
    job_queue: JobQueue | None = None

    def __post_init__(self) -> None:
        check_count("`--workers`", self.workers)
        if self.job_queue and (self.workers is not None or self.scheduler is not None):
            raise UsageError("`--cluster` starts its own workers. Drop `--workers` and `--scheduler`.")
        if self.workers is not None and self.scheduler is not None:
            raise UsageError("`--workers` counts local threads, and `--scheduler` uses a cluster's. Give one of them.")

    def executor(self) -> AbstractContextManager[Executor]:
        """The workers. Nothing starts until the result is entered."""
        return submitted(self.job_queue) if self.job_queue else executor_for(self.workers, self.scheduler)


@dataclass(frozen=True, eq=False)
class Request:
    """One call of `convert`, or if `ingest` is set, of that."""

    transform: TransformOptions
    reading: ReadOptions
    steps: tuple[Step, ...]
    where: WorkerOptions
    storing: StoreOptions
    ingest: bool = False
    background: GivenBackground = None
    strict: bool = False
    overwrite: bool = False
    dry_run: bool = False
    report: bool = False

    def __post_init__(self) -> None:
        if self.report and self.transform.phase == "none":
            raise UsageError("`--report` cannot show the complex spectra of `--phase none`. Drop one of them.")


# Those of JobQueue are left out: its keywords are None unless they are given, as they go with `cluster`.
KEYWORD_DEFAULTS = {
    each.name: each.default
    for kind in (Request, TransformOptions, ReadOptions, WorkerOptions, StepOptions, StoreOptions)
    for each in fields(kind)
}
# For a value that was given to a switch: the keyword that takes one
_MEANT = {"denoise": "components", "remove_gases": "gas_reference"}


def request_from(keywords: IngestKeywords, *, ingest: bool = False) -> Request:
    """Check the keywords that a caller gave, and sort them into their option objects."""
    given = {keyword: value for keyword, value in keywords.items() if value is not None}
    for keyword, value in given.items():
        if KEYWORD_DEFAULTS.get(keyword) is False:
            check_switch(keyword, value, _MEANT.get(keyword, ""))

    def take(kind: type[Any]) -> dict[str, Any]:
        return {each.name: given.pop(each.name) for each in fields(kind) if each.name in given}

    queue = take(JobQueue)
    if queue and "cluster" not in queue:
        raise UsageError(f"`--{next(iter(queue))}` goes with `--cluster`. For local threads, use `--workers`.")
    return Request(
        TransformOptions(**take(TransformOptions)),
        ReadOptions(**take(ReadOptions)),
        StepOptions(**take(StepOptions)).in_order(),
        WorkerOptions(**take(WorkerOptions), job_queue=JobQueue(**queue) if queue else None),
        StoreOptions(**take(StoreOptions)),
        ingest,
        **take(Request),
    )
