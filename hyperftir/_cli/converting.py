"""The commands that write stores: convert and ingest."""

from pathlib import Path
from typing import Annotated

from hyperftir._cli import options as o
from hyperftir._cli.console import say, watch
from hyperftir._errors import UsageError
from hyperftir._recipe.options import PHASES, QUANTITIES, WINDOWS, Options


def _zpd(text: str) -> str | float:
    try:
        return float(text)
    except ValueError:
        return text


def convert(
    inputs: Annotated[list[Path], o.argument("INPUT", "Files of measurements, folders to search, or one text file.")],
    output: Annotated[
        str,
        o.option(
            "-o",
            "--output",
            metavar="OUT",
            help="NAME.zarr, or a folder for a batch. For text, NAME.csv too.",
        ),
    ],
    background: o.Background = None,
    quantity: Annotated[
        str, o.option(metavar="NAME", help=f"{', '.join(QUANTITIES)}. Default: absorbance.")
    ] = "absorbance",
    preset: Annotated[
        str | None,
        o.option(
            metavar="NAME",
            help="agilent matches the vendor; precise removes seams. Default: agilent for Agilent data.",
        ),
    ] = None,
    wavenumber_range: o.Range = None,
    apodization: Annotated[
        str | None,
        o.option(metavar="NAME", help=f"{', '.join(WINDOWS)}. The last two take a number, as in kaiser:6."),
    ] = None,
    phase: Annotated[str | None, o.option(metavar="NAME", help=f"{', '.join(PHASES)}.")] = None,
    zero_fill: Annotated[
        int | None, o.option(metavar="N", help="1 is the next power of two, 2 twice that, 4 ...")
    ] = None,
    resolution: Annotated[
        float | None, o.option(metavar="CM-1", help="Lower the resolution by cutting the interferogram.")
    ] = None,
    phase_resolution: Annotated[
        float | None, o.option(metavar="CM-1", help="The resolution at which the phase is measured.")
    ] = None,
    zpd: Annotated[
        str, o.option(metavar="WHERE", help="header, search, or a sample's index. Default: header.")
    ] = "header",
    ramp: Annotated[
        bool | None, o.option("--ramp/--no-ramp", help="Default: on for single-sided interferograms.")
    ] = None,
    laser_wavenumber: Annotated[
        float | None, o.option(metavar="CM-1", help="For text: the reference laser, such as 15798.")
    ] = None,
    sampling: Annotated[
        float | None, o.option(metavar="N", help="For text: the laser's zero crossings per sample.")
    ] = None,
    backend: o.Backend = "auto",
    strict: o.Strict = False,
    overwrite: o.Overwrite = False,
    dry_run: Annotated[
        bool, o.option("--dry-run", help="Show the plan and the output sizes, and write nothing.")
    ] = False,
    report: Annotated[bool, o.option("--report", help="Write NAME.html beside each store.")] = False,
    workers: o.Workers = None,
    scheduler: o.Scheduler = None,
    cluster: o.Cluster = None,
    jobs: o.Jobs = None,
    queue: o.Queue = None,
    account: o.Account = None,
    walltime: o.Walltime = None,
    cores: o.Cores = None,
    memory: o.Memory = None,
    gpus: o.Gpus = None,
    interface: o.Interface = None,
) -> None:
    """Convert interferograms to spectral cubes.

    The header supplies the background, the window, the ZPD and the range. If a run is stopped, the same
    command does only the tiles that are left.
    """
    options = Options.among(locals() | {"zpd": _zpd(zpd)})
    from hyperftir._cli.batches import Run
    from hyperftir._io.sources import absolute
    from hyperftir._jobs.api import check_agilent_usage, is_text

    executor = o.executor(
        workers,
        scheduler,
        cluster,
        jobs=jobs,
        queue=queue,
        account=account,
        walltime=walltime,
        cores=cores,
        memory=memory,
        gpus=gpus,
        interface=interface,
    )
    sources, target = [absolute(path) for path in inputs], absolute(output)
    background = absolute(background) if background else None
    if any(map(is_text, sources)):
        from hyperftir._jobs.text_job import convert_text

        if len(sources) > 1 or dry_run or report or workers or scheduler or cluster:
            raise UsageError("Text is converted one file at a time, here, and without --dry-run or --report.")
        convert_text(sources[0], target, background, options, laser_wavenumber, sampling, overwrite)
        say(f"Wrote {target}")
        return
    check_agilent_usage(target, laser_wavenumber, sampling)
    if report and phase == "none":
        raise UsageError("--report cannot show the complex spectra of --phase none. Drop one of them.")
    run = Run(options, background, executor, strict=strict, overwrite=overwrite, dry_run=dry_run, report=report)
    run.convert(sources, target, names_a_folder=output.endswith(("/", "\\")))


def ingest(
    source: o.Input,
    output: Annotated[Path, o.option("-o", "--output", metavar="OUT", help="The store, NAME.zarr.")],
    strict: o.Strict = False,
    overwrite: o.Overwrite = False,
    workers: o.Workers = None,
    scheduler: o.Scheduler = None,
) -> None:
    """Copy interferograms, bit for bit and compressed, to Zarr.

    convert takes the store as input or as background, with identical results.
    """
    from hyperftir._io.sources import absolute, open_measurement
    from hyperftir._jobs.job import Job
    from hyperftir._jobs.running import run_job

    job = Job(open_measurement(source))
    with o.executor(workers, scheduler, None) as executor, watch(job.measurement.path.name) as progress:
        run_job(job, absolute(output), executor, strict=strict, overwrite=overwrite, progress=progress)
    say(f"Wrote {absolute(output)}")
