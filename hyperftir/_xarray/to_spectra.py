"""`to_spectra`: labelled interferograms in, labelled spectra out."""

import xarray as xr

from hyperftir._errors import UsageError
from hyperftir._planner.labelled import Labelled, interferograms_of, spectra_of
from hyperftir._recipe.options import Options
from hyperftir._system.paths import PathLike
from hyperftir._xarray.sweeps import spectra_of_sweeps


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
    sweeps: str | int = "auto",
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
    sweeps
        2 if each trace is a forward and a backward sweep end to end, and 1 if not. "auto" recognises that in data
        that are in memory. In lazy data it can only warn, once they are computed.
    backend
        "auto", "cuda", "cpu" or "numpy".

    Returns
    -------
    A dataset with the quantity on ``(wavenumber, ...)``, and each pixel's `zpd`, `centreburst` and `pixel_flags`.

    Examples
    --------
    >>> import numpy as np
    >>> opd = np.arange(-512, 512) / 8000
    >>> line = xr.DataArray(np.cos(2 * np.pi * 1000 * opd) * np.exp(-100 * abs(opd)), {"opd": opd})
    >>> float(to_spectra(line, quantity="single-beam").single_beam.idxmax("wavenumber"))
    1000.0
    """
    if stored_phase is not None and phase not in (None, "stored"):
        raise UsageError(f"stored_phase needs phase='stored', not {phase!r}.")
    options = Options.among(locals() | {"phase": phase if stored_phase is None else "stored"})
    given_phase = None if stored_phase is None else spectra_of(stored_phase, "phase", "stored phase")
    return spectra_of_sweeps(interferograms_of(interferograms, "sample"), background, options, given_phase)
