"""`convert` and `ingest`: what the commands do, from Python."""

import os
from pathlib import Path
from typing import TYPE_CHECKING

from hyperftir._errors import UsageError
from hyperftir._io.sources import PathLike, absolute, open_measurement
from hyperftir._io.text import SUFFIXES
from hyperftir._jobs.executors import executor_for
from hyperftir._jobs.job import Job, plan_conversion
from hyperftir._jobs.running import run_job
from hyperftir._recipe.options import Options

if TYPE_CHECKING:
    import xarray as xr


def convert(
    source: PathLike,
    output: PathLike,
    *,
    background: "PathLike | xr.Dataset | xr.DataArray | None" = None,
    quantity: str = "absorbance",
    preset: str | None = None,
    apodization: str | None = None,
    phase: str | None = None,
    zero_fill: int | None = None,
    wavenumber_range: tuple[float, float] | None = None,
    resolution: float | None = None,
    phase_resolution: float | None = None,
    zpd: str | float = "header",
    ramp: bool | None = None,
    backend: str = "auto",
    workers: int | None = None,
    scheduler: str | None = None,
    strict: bool = False,
    overwrite: bool = False,
    laser_wavenumber: float | None = None,
    sampling: float | None = None,
) -> Path:
    """Convert one measurement to a Zarr store, and return the store's path.

    Work goes on in ``OUTPUT.partial``. After an interruption, the same call does only the tiles that are left.
    The options of the recipe are those of `to_spectra`.

    Parameters
    ----------
    source
        Any file of an Agilent measurement, a folder that holds one, an ingested store, or a text file.
    output
        The store. A text interferogram can go to a .csv file too.
    background
        A path or a dataset of one tile. By default, the file that the header names.
    workers, scheduler
        So many local threads, or a Dask scheduler's address. With neither, an active
        `distributed.Client` is used if there is one.
    strict
        Refuse missing or cut tiles. Otherwise they are NaN, with a warning.
    overwrite
        Replace a finished store, and discard unfinished work that was begun with other settings.
    laser_wavenumber, sampling
        For text: the laser's wavenumber in cm⁻¹, and the number of its zero crossings per sample.
    """
    options = Options.among(locals())
    source, output = absolute(source), absolute(output)
    path = absolute(background) if isinstance(background, str | os.PathLike) else None
    if is_text(source):
        from hyperftir._jobs.text_job import convert_text

        if workers or scheduler or (path is None and background is not None):
            raise UsageError(f"{source}: text takes a path as its background, and no workers or scheduler.")
        convert_text(source, output, path, options, laser_wavenumber, sampling, overwrite)
        return output
    check_agilent_usage(output, laser_wavenumber, sampling)
    measurement = open_measurement(source)
    with executor_for(workers, scheduler) as executor:
        if background is None or isinstance(background, str | os.PathLike):
            run_job(
                plan_conversion(measurement, options, path),
                output,
                executor,
                strict=strict,
                overwrite=overwrite,
            )
        else:
            from hyperftir._jobs.spilled import spilled

            with spilled(background, measurement, output) as tile:
                run_job(
                    plan_conversion(measurement, options, tile),
                    output,
                    executor,
                    strict=strict,
                    overwrite=overwrite,
                )
    return output


def ingest(
    source: PathLike,
    output: PathLike,
    *,
    workers: int | None = None,
    scheduler: str | None = None,
    strict: bool = False,
    overwrite: bool = False,
) -> Path:
    """Copy a measurement's interferograms, bit for bit and compressed, to a Zarr store.

    The store can stand for the measurement, as input or as background. The options are those of `convert`.
    """
    job = Job(open_measurement(source))
    with executor_for(workers, scheduler) as executor:
        run_job(job, absolute(output), executor, strict=strict, overwrite=overwrite)
    return absolute(output)


def is_text(source: Path) -> bool:
    return source.suffix.lower() in SUFFIXES and not source.is_dir()


def check_agilent_usage(output: Path, laser_wavenumber: float | None, sampling: float | None) -> None:
    if laser_wavenumber is not None or sampling is not None:
        raise UsageError("--laser-wavenumber and --sampling are for text. An Agilent header states both, so drop them.")
    if output.name.lower().endswith((".csv", ".tif", ".tiff", ".hdr", ".mat", ".nc", ".html")):
        raise UsageError(f"{output}: convert writes a Zarr store. Use -o NAME.zarr, then `hyperftir export` that.")
