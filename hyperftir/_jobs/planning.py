"""From a source and what is asked for to the steps of a job."""

from dataclasses import replace
from typing import TYPE_CHECKING

from hyperftir._cleaning.options import Cleaning, check_quantity
from hyperftir._errors import HyperftirError
from hyperftir._jobs.job import Job
from hyperftir._model.labels import INTERFEROGRAMS
from hyperftir._model.source import Source
from hyperftir._planner.background import GivenBackground
from hyperftir._planner.operand import Operand
from hyperftir._planner.planner import plan_conversion
from hyperftir._recipe.bands import bands_within
from hyperftir._recipe.options import DEFAULT_QUANTITY, Options
from hyperftir._steps.check_files import CheckFiles
from hyperftir._steps.copy import KeepBands, KeepInterferograms
from hyperftir._steps.step import WholeTileStep
from hyperftir._steps.transform import Transform

if TYPE_CHECKING:
    from hyperftir._cube.reader import Cube


def ingestion_job(source: Source) -> Job:
    return Job(source, (CheckFiles(source.acquisition.zpd_index), KeepInterferograms()))


def conversion_job(
    source: Source,
    options: Options,
    background: GivenBackground = None,
    cleaning: Cleaning | None = None,
    *,
    strict: bool = False,
) -> Job:
    cleaning = cleaning or Cleaning()
    if source.labels.content == INTERFEROGRAMS:
        conversion = plan_conversion(Operand.of(source), background, options, strict=strict)
        job, part = Job(source, (Transform(source, conversion),), backend=options.backend), conversion.background
        return _with_cleaning(job, cleaning, part.operand if part else None)
    if cleaning.remove_gases and cleaning.gas_reference is None and background is not None:
        cleaning, background = replace(cleaning, gas_reference=background), None
    _check_options_for_spectra(source, options, background)
    if source.path.is_dir() and any(side % cleaning.side for side in source.grid.tile_shape):
        from hyperftir._sources.spectra_store import spectra_source

        source = spectra_source(source.path, cleaning.side)
    cut = KeepBands(bands_within(source.labels.axis, options.wavenumber_range, str(source.path)))
    steps = (cut,) if source.path.is_dir() else (CheckFiles(None), cut)
    return _with_cleaning(Job(source, steps, backend=options.backend), cleaning, None)


def _with_cleaning(job: Job, cleaning: Cleaning, background: Operand | None) -> Job:
    if not (cleaning.remove_gases or cleaning.side > 1 or cleaning.denoise):
        return job
    from hyperftir._cleaning.components import check_size
    from hyperftir._planner.gas_reference import plan_gas_removal
    from hyperftir._steps.cleaning import Bin, Denoise, RemoveGases

    name, labels, grid, steps = str(job.source.path), job.labels, job.source.grid, list[WholeTileStep]()
    if cleaning.remove_gases:
        stored = _stored_spectra(job)
        plan = plan_gas_removal(name, stored.labels if stored else labels, cleaning.gas_reference, background)
        steps.append(RemoveGases.of(plan, stored, grid))
        job = replace(job, references=(plan.path,) if plan.path else ())
    if cleaning.side > 1:
        check_quantity(name, labels.variable, labels.dtype, "binning")
        if any(side % cleaning.side for side in grid.tile_shape):
            raise HyperftirError(
                f"{name}: its tiles of {grid.tile_shape[1]} x {grid.tile_shape[0]} pixels do not divide into bins of "
                f"{cleaning.side}. Choose a number that divides them, or convert first and then bin the store."
            )
        steps.append(Bin(grid.image_shape, cleaning.side))
    if cleaning.denoise:
        check_quantity(name, labels.variable, labels.dtype, "denoising")
        check_size(name, len(labels.axis), len(labels.y) * len(labels.x) // cleaning.side**2)
        steps.append(Denoise(name, labels.variable, cleaning.components, cleaning.compact))
    return replace(job, cleaning=tuple(steps))


def _stored_spectra(job: Job) -> "Cube | None":
    """A source that is a store still tells its background and the instrument's tiles, where the job's labels do not."""
    if job.source.labels.content == INTERFEROGRAMS or not job.source.path.is_dir():
        return None
    from hyperftir._cube.reader import open_cube

    return open_cube(job.source.path).cut((job.labels.axis[0], job.labels.axis[-1]))


def _check_options_for_spectra(source: Source, options: Options, background: GivenBackground) -> None:
    quantity = source.labels.variable.replace("_", "-")
    flags = options.transform_flags + ["--background"] * (background is not None)
    if options.quantity is not DEFAULT_QUANTITY and options.quantity != quantity:
        flags.append(f"--quantity {options.quantity}")
    if flags:
        what = "holds finished spectra" if source.path.is_dir() else "is read as the vendor's finished spectra"
        raise HyperftirError(
            f"{source.path}: {what} ({quantity}), and {' and '.join(flags)} can act only while interferograms are "
            f"transformed. Drop {'them' if len(flags) > 1 else 'it'}, or give the measurement's interferograms."
        )
