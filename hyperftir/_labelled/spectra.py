"""`to_spectra`: labelled interferograms in, labelled spectra out."""

import os
from pathlib import Path
from typing import Any

import numpy as np
import xarray as xr

from hyperftir._backends.blocks import is_on_device
from hyperftir._backends.selection import choose
from hyperftir._background import (
    WAY_OUT,
    check_geometry,
    check_vendor_recipe,
    open_background,
    wants_background,
)
from hyperftir._errors import HyperftirError, UsageError, warn
from hyperftir._io.acquisition import Acquisition
from hyperftir._io.labels import ATTRS
from hyperftir._io.sources import PathLike
from hyperftir._labelled.blockwise import Part, apply
from hyperftir._labelled.datasets import DETECTOR, open_interferograms
from hyperftir._labelled.traces import Traces, only_variable, traces_of
from hyperftir._recipe.options import RATIOS, Options
from hyperftir._recipe.plan import plan_for
from hyperftir._recipe.recipe import Recipe, resolve
from hyperftir._settings import nominal_zpd, spectra_attrs

Labelled = xr.Dataset | xr.DataArray
# What must agree between our own single beam and a sample that is divided by it
_LINE_SHAPE = ("preset", "apodization", "ramp", "points_before", "points_after")


def to_spectra(
    interferograms: Labelled,
    background: Labelled | PathLike | None = None,
    *,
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
    stored_phase: Labelled | None = None,
    backend: str = "auto",
) -> xr.Dataset:
    """Transform interferograms to spectra. The result is lazy if an input is.

    Parameters
    ----------
    interferograms
        Anything with an evenly spaced `opd` dimension, in cm and zero at the nominal ZPD.
    background
        Interferograms or a ``single_beam`` that broadcast against the sample, one detector tile of a mosaic,
        or a path. By default, the file that the Agilent header names.
    quantity
        "absorbance", "transmittance", "single-beam" or "phase".
    preset
        "agilent" reproduces the vendor, and is the default for Agilent data. "precise" centres the ramp and
        the windows on each pixel's own ZPD, and is the default otherwise.
    apodization, phase
        A window and a phase correction, by their names in docs/method.md.
    zero_fill
        1 transforms at the next power of two, 2 at twice that, and so on.
    wavenumber_range
        Keep the bands between these two wavenumbers, in cm⁻¹ and in either order.
    resolution, phase_resolution
        In cm⁻¹. They cut the interferogram, or the stretch that gives the phase, at 1 / resolution.
    zpd
        "header" (where `opd` is zero), "search", or a sample's index.
    ramp
        By default, on for single-sided interferograms and off for double-sided ones.
    stored_phase
        For ``phase="stored"``: radians along `wavenumber`, as ``quantity="phase"`` gives them.
        By default the background's phase is used.
    backend
        "auto", "cuda", "cpu" or "numpy".

    Returns
    -------
    A dataset with the quantity on ``(wavenumber, ...)``, and each pixel's `zpd` and `centreburst`.

    Examples
    --------
    >>> opd = np.arange(-512, 512) / 8000
    >>> line = xr.DataArray(np.cos(2 * np.pi * 1000 * opd), {"opd": opd})
    >>> float(to_spectra(line, quantity="single-beam").single_beam.idxmax("wavenumber"))
    1000.0
    """
    if stored_phase is not None and phase not in (None, "stored"):
        raise UsageError(f"stored_phase needs phase='stored', not {phase!r}.")
    options = Options.among(locals() | {"phase": phase if stored_phase is None else "stored"})
    return spectra_from(traces_of(interferograms, "sample"), background, options, stored_phase)


def spectra_from(
    sample: Traces,
    background: Labelled | PathLike | None,
    options: Options,
    stored_phase: Labelled | None = None,
) -> xr.Dataset:
    if stored_phase is not None and options.quantity not in RATIOS:
        if background is not None or options.phase_resolution is not None:
            warn("With stored_phase and no ratio, background and phase_resolution have no effect.")
        given = None
    else:
        given = _background(sample, background) if wants_background(options, background is not None) else None
    traces = _background_traces(sample, given) if given is not None and "wavenumber" not in given.dims else None

    zpd = nominal_zpd(options, sample.sampling.zpd, sample.probes, sample.name)
    recipe = resolve(
        options,
        sample.sampling._replace(zpd=zpd),
        source=sample.name,
        acquisition=sample.acquisition,
        background_zpd=nominal_zpd(options, traces.sampling.zpd, traces.probes, traces.name) if traces else None,
    )
    parts = []
    if traces:
        parts.append(Part("interferogram", traces.array))
    elif given is not None:
        parts.append(_single_beam(given, recipe, needs_phase=recipe.phase == "stored" and stored_phase is None))
    if stored_phase is not None:
        parts.append(Part("phase", _on_bands(stored_phase, "phase", recipe, "stored phase")))

    data = sample.array.data
    on_device = is_on_device(getattr(data, "_meta", data))
    backend = choose("cuda" if on_device and options.backend == "auto" else options.backend, plan_for(recipe))
    spectra = apply(recipe, backend, sample.array.assign_attrs(sample.attrs), parts)

    dims = sample.array.dims[1:]
    variables: dict[str, Any] = {
        recipe.variable: (("wavenumber", *dims), spectra.values, ATTRS[recipe.variable]),
        "zpd": (dims, spectra.zpd, ATTRS["zpd"]),
        "centreburst": (dims, spectra.centreburst, ATTRS["centreburst"]),
    }
    coords = {name: coord.variable for name, coord in sample.array.coords.items() if "opd" not in coord.dims}
    coords["wavenumber"] = xr.Variable("wavenumber", recipe.wavenumbers, ATTRS["wavenumber"])
    kept = {key: value for key, value in sample.attrs.items() if key not in ("long_name", "units")}
    name = "" if given is None else str(given.attrs.get("source", "given in memory"))
    return xr.Dataset(variables, coords, kept | spectra_attrs(recipe, backend, name))


def _background(sample: Traces, given: Labelled | PathLike | None) -> Labelled:
    if given is not None and not isinstance(given, str | os.PathLike):
        return given if isinstance(given, Labelled) else only_variable(given, "", "opd", "background")
    if sample.acquisition is None or "source" not in sample.attrs:
        if given is None:
            raise HyperftirError(f"{sample.name} needs a background. Pass one, or ask for quantity='single-beam'.")
        return open_interferograms(given, strict=True)
    found = open_background(given, Path(sample.name), sample.acquisition)
    theirs = found.acquisition
    axis = {"wavenumber": theirs.vendor_wavenumbers} if found.is_single_beam else {"opd": theirs.opd}
    detector = {DETECTOR[dim]: (dim, np.arange(side)) for dim, side in zip("yx", theirs.tile_shape, strict=True)}
    attrs = {**theirs.attrs(), "source": str(found.path), "vendor_quantity": "Response"}
    if sample.array.chunks is None:
        data = found.read()
    else:
        import dask
        import dask.array as da

        data = da.from_delayed(dask.delayed(found.read)(), found.tile.shape, np.float32)
    return xr.DataArray(data, {**axis, **detector}, (*axis, "y", "x"), attrs=attrs)


def _background_traces(sample: Traces, given: Labelled) -> Traces:
    traces = traces_of(given, "background")
    if traces.acquisition and sample.acquisition:
        check_geometry(traces.name, traces.acquisition, sample.acquisition)
    ours, theirs = sample.sampling, traces.sampling
    if ours.points != theirs.points or abs(theirs.step / ours.step - 1) > 1e-6:
        raise HyperftirError(
            f"{traces.name}: has {theirs.points} points {theirs.step:.6g} cm apart, and the sample "
            f"{ours.points} points {ours.step:.6g} cm apart. {WAY_OUT}"
        )
    return traces


def _single_beam(given: Labelled, recipe: Recipe, needs_phase: bool) -> Part:
    name = str(given.attrs.get("source", "The background"))
    array = only_variable(given, "single_beam", "wavenumber", "background")
    if needs_phase or array.name in ("absorbance", "transmittance", "phase") or array.dtype.kind == "c":
        raise HyperftirError(
            f"{name}: {array.name or 'a spectrum'} cannot serve as this background. Give its interferograms."
        )
    if "preset" in given.attrs:
        ours = recipe.attrs()
        if changed := [key for key in _LINE_SHAPE if given.attrs.get(key) != ours[key]]:
            raise HyperftirError(
                f"{name}: its single beam was made with another {changed[0]}. Give its interferograms."
            )
    elif acquisition := Acquisition.from_attrs(given.attrs):
        check_vendor_recipe(name, acquisition, recipe)
    return Part("single_beam", _on_bands(given, "single_beam", recipe, "background"))


def _on_bands(given: Labelled, preferred: str, recipe: Recipe, role: str) -> xr.DataArray:
    """A spectrum at the recipe's own wavenumbers, with `wavenumber` first."""
    array = only_variable(given, preferred, "wavenumber", role).transpose("wavenumber", ...)
    try:
        tolerance = 0.01 / (recipe.fft_length * recipe.opd_step)
        return array.sel(wavenumber=recipe.wavenumbers, method="nearest", tolerance=tolerance)
    except KeyError:
        raise HyperftirError(
            f"The {role} lacks some of the result's bands. Make it with the same range and zero filling."
        ) from None
