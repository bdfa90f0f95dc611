"""Converting one interferogram that was saved as text."""

import os
from dataclasses import replace
from pathlib import Path

import numpy as np
import xarray as xr

from hyperftir._checks.traces import looks_like_a_spectrum
from hyperftir._errors import HyperftirError, UsageError
from hyperftir._export.targets import check_target, is_our_export
from hyperftir._jobs.outputs import check_nothing_added, check_output, exists_already, is_taken
from hyperftir._jobs.request import Request
from hyperftir._model.labels import SPECTRA
from hyperftir._planner.labelled import interferograms_of, spectra_of
from hyperftir._recipe.options import RATIOS, Options, check_positive
from hyperftir._store.manifest import write_manifest
from hyperftir._store.writing import consolidate
from hyperftir._system.atomic import publishing, writing
from hyperftir._system.paths import absolute, followed
from hyperftir._text.reading import read_text
from hyperftir._text.recognition import refuse_foreign
from hyperftir._text.writing import write_columns
from hyperftir._xarray.sweeps import spectra_of_sweeps


def convert_text(source: Path, output: Path, request: Request) -> None:
    refuse_foreign(source)
    options, overwrite = request.options, request.overwrite
    laser_wavenumber, sampling = request.laser_wavenumber, request.sampling
    for_images = request.dry_run, request.report, request.vendor_spectra, request.workers, request.scheduler
    if any(for_images) or request.job_queue:
        raise UsageError(f"{source}: text is converted here, and without --dry-run, --report or --vendor-spectra.")
    if request.cleaning.denoise or request.cleaning.side > 1:
        raise UsageError(f"{source}: is one spectrum, and --denoise and --bin need an image. Drop them.")
    if not isinstance(request.background, str | os.PathLike | None):
        raise UsageError(f"{source}: text takes a path as its background.")
    background = None if request.background is None else absolute(request.background)
    if laser_wavenumber is None or sampling is None:
        raise UsageError(
            f"{source}: text does not say how it was sampled. Give --laser-wavenumber (15798 for a HeNe laser) "
            "and --sampling (1 for every zero crossing, 2 for every second one, ...)."
        )
    check_positive("--laser-wavenumber", laser_wavenumber)
    check_positive("--sampling", sampling)
    if output.suffix.lower() not in (".csv", ".zarr"):
        raise UsageError(f"{output}: a single spectrum is written as .csv or .zarr. Change the extension.")
    if background is None and (options.quantity in RATIOS or options.phase == "stored"):
        raise HyperftirError(f"{source}: needs a background. Give one with -b, or use --quantity single-beam.")
    inputs = [
        absolute(path)
        for path in (source, background, request.cleaning.gas_reference)
        if isinstance(path, str | os.PathLike)
    ]
    is_store, target = output.suffix.lower() == ".zarr", followed(output)
    if is_store:
        check_output(target, SPECTRA, inputs)
        check_nothing_added(target)
        if is_taken(target) and not overwrite:
            raise exists_already(output)
    elif output.is_dir() or any(output.exists() and path.exists() and output.samefile(path) for path in inputs):
        raise HyperftirError(f"{output}: is an input or a folder. Choose another output.")
    else:
        check_target(target, None, is_ours=is_our_export(target, ".csv"), overwrite=overwrite)

    def opened(path: Path) -> xr.DataArray:
        signal = read_text(path)
        if not np.ptp(signal):
            raise HyperftirError(f"{path}: is constant, so it has no centreburst and no spectrum. Check the file.")
        if looks_like_a_spectrum(signal[:, None]):
            raise HyperftirError(
                f"{path}: has no centreburst, and looks like a finished spectrum. Export its interferogram."
            )
        opd = np.arange(len(signal)) * sampling / (2 * laser_wavenumber)
        return xr.DataArray(signal, {"opd": opd}, attrs={"source": str(path)})

    # Text has no header to state the ZPD.
    options = replace(options, zpd="search") if options.zpd == "header" else options
    sample, empty = interferograms_of(opened(source), "sample"), opened(background) if background else None
    spectra = spectra_of_sweeps(sample, empty, options, share_sides=True)
    if request.cleaning.remove_gases:
        spectra = _without_gases(spectra, request.cleaning.gas_reference, empty, options)
    values = next(iter(spectra.values()))
    if values.isnull().all():
        raise HyperftirError(f"{source}: has zeros in place of data, so it has no spectrum. Save it again.")
    with writing(output), publishing(target) as (temporary,):
        if is_store:
            spectra.to_zarr(temporary, zarr_format=3, consolidated=False)
            consolidate(temporary)
            write_manifest(temporary, str(values.name), {}, {})
        else:
            parts = {"real": values.real, "imaginary": values.imag} if values.dtype.kind == "c" else {}
            columns = {"wavenumber": spectra.wavenumber, **(parts or {str(values.name): values})}
            write_columns(temporary, {name: column.values for name, column in columns.items()})


def _without_gases(
    spectra: xr.Dataset, reference: object, background: xr.DataArray | None, options: Options
) -> xr.Dataset:
    from hyperftir._xarray.cleaning import gases_removed
    from hyperftir._xarray.tiled import labelled_cube

    beam = None
    if reference is None and background is not None and options.quantity in RATIOS:
        own = replace(options, quantity="single-beam", wavenumber_range=None, phase=None)
        made = spectra_of_sweeps(interferograms_of(background, "background"), None, own)
        beam = spectra_of(made, "single_beam", "background")
    return gases_removed(labelled_cube(spectra), reference, beam)
