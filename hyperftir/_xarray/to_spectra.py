"""`to_spectra`: labelled interferograms in, labelled spectra out."""

from dataclasses import replace
from typing import Any

import xarray as xr

from hyperftir._arrays import is_on_device
from hyperftir._backends.selection import choose
from hyperftir._errors import UsageError
from hyperftir._model.labels import ATTRS, inherited_attrs
from hyperftir._planner.labelled import Labelled, interferograms_of, spectra_of
from hyperftir._planner.operand import Operand
from hyperftir._planner.planner import plan_conversion
from hyperftir._recipe.options import Options
from hyperftir._recipe.plan import plan_for
from hyperftir._system.paths import PathLike
from hyperftir._xarray.blockwise import apply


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
    >>> import numpy as np
    >>> opd = np.arange(-512, 512) / 8000
    >>> line = xr.DataArray(np.cos(2 * np.pi * 1000 * opd), {"opd": opd})
    >>> float(to_spectra(line, quantity="single-beam").single_beam.idxmax("wavenumber"))
    1000.0
    """
    if stored_phase is not None and phase not in (None, "stored"):
        raise UsageError(f"stored_phase needs phase='stored', not {phase!r}.")
    options = Options.among(locals() | {"phase": phase if stored_phase is None else "stored"})
    given_phase = None if stored_phase is None else spectra_of(stored_phase, "phase", "stored phase")
    return spectra_from(interferograms_of(interferograms, "sample"), background, options, given_phase)


def spectra_from(
    sample: Operand, background: Labelled | PathLike | None, options: Options, stored_phase: Operand | None = None
) -> xr.Dataset:
    conversion = plan_conversion(sample, background, options, stored_phase)
    recipe, array = conversion.recipe, sample.as_array()
    on_device = is_on_device(getattr(array.data, "_meta", array.data))
    backend = choose("cuda" if on_device and options.backend == "auto" else options.backend, plan_for(recipe))
    spectra = apply(conversion, backend, array)

    attrs = {key: value for key, value in sample.attrs.items() if key not in ("long_name", "units")}
    attrs |= replace(conversion, backend=backend).attrs()
    dims, own = array.dims[1:], ATTRS[recipe.variable] | inherited_attrs(recipe.variable, attrs)
    variables: dict[str, Any] = {
        recipe.variable: (("wavenumber", *dims), spectra.values, own),
        "zpd": (dims, spectra.zpd, ATTRS["zpd"]),
        "centreburst": (dims, spectra.centreburst, ATTRS["centreburst"]),
    }
    coords = {name: coord.variable for name, coord in array.coords.items() if "opd" not in coord.dims}
    coords["wavenumber"] = xr.Variable("wavenumber", recipe.wavenumbers, ATTRS["wavenumber"])
    return xr.Dataset(variables, coords, attrs)
