"""`convert`, `convert_batch` and `ingest`: what the commands do, from Python."""

import inspect
import os
from collections.abc import Iterable
from dataclasses import fields
from pathlib import Path
from typing import TYPE_CHECKING, Any

from hyperftir._clusters.jobqueue import JobQueue
from hyperftir._errors import byte_size, log
from hyperftir._jobs.batch import convert_many
from hyperftir._jobs.entry import Entry, Row, space_needed
from hyperftir._jobs.request import Request
from hyperftir._jobs.single import convert_one
from hyperftir._recipe.options import DEFAULT_QUANTITY
from hyperftir._system.paths import PathLike, absolute
from hyperftir._system.space import check_space

if TYPE_CHECKING:
    import xarray as xr


def convert(
    source: PathLike,
    output: PathLike,
    *,
    background: "PathLike | xr.Dataset | xr.DataArray | None" = None,
    quantity: str = DEFAULT_QUANTITY,
    preset: str | None = None,
    apodization: str | None = None,
    phase: str | None = None,
    zero_fill: int | None = None,
    wavenumber_range: tuple[float, float] | None = None,
    resolution: float | None = None,
    phase_resolution: float | None = None,
    zpd: str | float = "header",
    ramp: bool | None = None,
    sweeps: str | int = "auto",
    backend: str = "auto",
    workers: int | None = None,
    scheduler: str | None = None,
    strict: bool = False,
    overwrite: bool = False,
    laser_wavenumber: float | None = None,
    sampling: float | None = None,
    vendor_spectra: bool = False,
    remove_gases: bool = False,
    gas_reference: "PathLike | xr.Dataset | xr.DataArray | None" = None,
    bin: int | None = None,
    denoise: bool = False,
    components: int | None = None,
    compact: bool = False,
    dry_run: bool = False,
    report: bool = False,
    cluster: str | None = None,
    jobs: int | None = None,
    queue: str | None = None,
    account: str | None = None,
    walltime: str | None = None,
    cores: int | None = None,
    memory: str | None = None,
    gpus: int | None = None,
    interface: str | None = None,
) -> Path:
    """Convert one measurement to a Zarr store, and return the store's path.

    Work goes on in ``OUTPUT.partial``. After an interruption, the same call does only the tiles that are left.
    On a damaged store, it does only the bad tiles.
    The options of the recipe are those of `to_spectra`.

    Parameters
    ----------
    source
        Any file of an Agilent measurement, a folder that holds one, an ingested store, a store of spectra,
        or a text file. Finished spectra take `wavenumber_range`, and no other option of the recipe.
    output
        The store. A text interferogram can go to a .csv file too.
    background
        A path or a dataset, as for `to_spectra`. By default, the file that the header names.
    workers, scheduler
        So many local threads, or a Dask scheduler's address. With neither, an active
        `distributed.Client` is used if there is one.
    strict
        Refuse a faulty tile, and a background that was found but may be another day's. Otherwise they get a warning.
    overwrite
        Replace a finished store, and discard unfinished work that was begun with other settings.
    laser_wavenumber, sampling
        For text: the laser's wavenumber in cm⁻¹, and the number of its zero crossings per sample.
    vendor_spectra
        Take the spectra that the vendor made, even where there are interferograms.
    remove_gases, gas_reference
        Subtract water vapour and CO₂ from each tile, as `remove_gases` does.
    bin
        Then take the means of so many pixels each way, as `bin_pixels` does.
    denoise, components, compact
        Then denoise, as `denoise` does. A compact store holds only scores and loadings.
    dry_run
        Check all that can be checked beforehand, and write nothing.
    report
        Write NAME.html beside the store.
    cluster, jobs, queue, account, walltime, cores, memory, gpus, interface
        Submit workers through "slurm", "pbs", "lsf" or "sge", as docs/clusters.md describes.

    Examples
    --------
    >>> header = simulate.Mosaic(tile_size=8, points=311, drift=0).write("slide")
    >>> convert(header, "slide.zarr", preset="precise", denoise=True).name
    'slide.zarr'
    """
    request = Request.among(locals())
    entry = convert_one(absolute(source), absolute(output), request)
    _conclude([entry], entry.output, request)
    return entry.output


def convert_batch(sources: PathLike | Iterable[PathLike], folder: PathLike, **options: Any) -> list[Row]:
    """Convert every measurement in or below `sources`, to stores in a tree that mirrors theirs.

    Backgrounds and finished stores are passed over. A measurement that fails does not stop the others and raises
    nothing, so look at the rows.

    Parameters
    ----------
    sources
        One path or several: files of measurements, stores, or folders to search.
    folder
        Where the stores go.
    **options
        Any keyword of `convert`.

    Returns
    -------
    A named tuple for each measurement, with its `measurement`, `output`, `size` in bytes, `result` and `note`.
    The result is "converted", "skipped" or "failed", and in a dry run "planned".

    Examples
    --------
    >>> header = simulate.Mosaic(tile_size=8, points=311, drift=0).write("slide")
    >>> [(row.measurement.name, row.result) for row in convert_batch("slide", "cubes") if row.output]
    [('tissue.dmt', 'converted')]
    """
    inspect.signature(convert).bind(sources, folder, **options)  # a misspelt keyword is a TypeError, as there
    request = Request.among(options)
    paths = [absolute(path) for path in ([sources] if isinstance(sources, str | os.PathLike) else sources)]
    entries = convert_many(paths, absolute(folder), request)
    _conclude(entries, absolute(folder), request)
    return [entry.row for entry in entries]


def _conclude(entries: list[Entry], output: Path, request: Request) -> None:
    if request.dry_run:
        log.info("Nothing was written. The plan needs %s.", byte_size(space_needed(entries)))
        check_space(output, space_needed(entries))


def ingest(
    source: PathLike,
    output: PathLike,
    *,
    workers: int | None = None,
    scheduler: str | None = None,
    strict: bool = False,
    overwrite: bool = False,
    **where: Any,
) -> Path:
    """Copy a measurement's interferograms, bit for bit and compressed, to a Zarr store.

    The store can stand for the measurement, as input or as background. The options are those of `convert`,
    and `where` takes its `dry_run` and its cluster options.

    Examples
    --------
    >>> header = simulate.Mosaic(tile_size=8, points=311, drift=0).write("slide")
    >>> open_interferograms(ingest(header, "raw.zarr")).interferogram.shape
    (311, 16, 16)
    """
    arguments = locals() | where | {"ingest": True}
    if unknown := where.keys() - {"dry_run", "cluster", *(field.name for field in fields(JobQueue)[1:])}:
        raise TypeError(f"ingest() got an unexpected keyword argument {min(unknown)!r}")
    request = Request.among(arguments)
    entry = convert_one(absolute(source), absolute(output), request)
    _conclude([entry], entry.output, request)
    return entry.output
