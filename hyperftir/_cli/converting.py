"""The commands that write stores: convert and ingest."""

from pathlib import Path
from typing import Annotated, Any

from hyperftir._cli import options as o
from hyperftir._cli.outcome import show_outcome
from hyperftir._recipe.options import DEFAULT_QUANTITY, PHASES, QUANTITIES, WINDOWS
from hyperftir._system.paths import absolute


def _number(text: str) -> str | float:
    try:
        return float(text)
    except ValueError:
        return text


def convert(
    inputs: Annotated[
        list[Path], o.argument("INPUT", "Files of measurements, stores, folders to search, or one text file.")
    ],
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
        str | None, o.option(metavar="NAME", help=f"{', '.join(QUANTITIES)}. Default: absorbance.")
    ] = None,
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
    sweeps: Annotated[
        str, o.option(metavar="auto|1|2", help="For text: 2 if a forward and a backward sweep lie end to end.")
    ] = "auto",
    vendor_spectra: Annotated[
        bool, o.option("--vendor-spectra", help="Take the vendor's own spectra, even where there are interferograms.")
    ] = False,
    remove_gases: Annotated[
        bool,
        o.option("--remove-gases", help="Subtract each tile's water vapour and CO2, as the background shows them."),
    ] = False,
    gas_reference: Annotated[
        Path | None, o.option(metavar="FILE", help="For that: another background, or the absorbance of air as text.")
    ] = None,
    bin: Annotated[int | None, o.option("--bin", metavar="N", help="Take the means of N x N pixels.")] = None,
    denoise: Annotated[
        bool, o.option("--denoise", help="Rebuild the spectra from principal components, keeping rare pixels.")
    ] = False,
    components: Annotated[
        int | None, o.option(metavar="N", help="With --denoise: so many. Default: found from the data.")
    ] = None,
    compact: Annotated[
        bool, o.option("--compact", help="With --denoise: store only the scores and the loadings.")
    ] = False,
    backend: o.Backend = "auto",
    strict: o.Strict = False,
    overwrite: o.Overwrite = False,
    dry_run: o.DryRun = False,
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

    The header supplies the background, the window, the ZPD and the range. Where there are no interferograms, the
    vendor's spectra are taken. If a run is stopped, the same command does only the tiles that are left.
    """
    arguments = locals() | {"zpd": _number(zpd), "sweeps": _number(sweeps)}
    _write_stores(arguments | {"quantity": DEFAULT_QUANTITY if quantity is None else quantity})


def ingest(
    inputs: Annotated[list[Path], o.argument("INPUT", "Files of measurements, or folders to search.")],
    output: Annotated[str, o.option("-o", "--output", metavar="OUT", help="NAME.zarr, or a folder for a batch.")],
    strict: o.Strict = False,
    overwrite: o.Overwrite = False,
    dry_run: o.DryRun = False,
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
    """Copy interferograms, bit for bit and compressed, to Zarr.

    convert takes the store as input or as background, with identical results.
    """
    _write_stores(locals() | {"ingest": True})


def _write_stores(arguments: dict[str, Any]) -> None:
    from hyperftir._jobs.batch import convert_many, is_batch, is_batch_to_ingest
    from hyperftir._jobs.request import Request
    from hyperftir._jobs.single import convert_one

    request, output = Request.among(arguments), absolute(arguments["output"])
    sources, names_a_folder = (
        [absolute(path) for path in arguments["inputs"]],
        arguments["output"].endswith(("/", "\\")),
    )
    batch = (is_batch_to_ingest if request.ingest else is_batch)(sources, output, names_a_folder=names_a_folder)
    entries = convert_many(sources, output, request) if batch else [convert_one(sources[0], output, request)]
    show_outcome(entries, output, batch=batch, dry_run=request.dry_run)
