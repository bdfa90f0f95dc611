"""Between radiance and what the instrument records."""

import xarray as xr

from hyperftir.radiometry._labels import RADIANCE_UNITS, Field, labelled, quotient, same_axes
from hyperftir.radiometry._scene import planck_radiance


def calibration_from_blackbodies(
    hot: xr.DataArray, cold: xr.DataArray, *, hot_temperature: Field, cold_temperature: Field
) -> xr.Dataset:
    """An instrument's `responsivity` and `self_emission`, from its single beams of two blackbodies.

    r = (Sh - Sc) / (Lh - Lc) and Le = (Sc Lh - Sh Lc) / (Sh - Sc). Complex spectra (``phase="none"``) give
    Revercomb's calibration, which holds even when the instrument's emission has a phase of its own.

    Examples
    --------
    >>> hot, cold = (5 * planck_radiance(np.array([1000.0]), kelvin) for kelvin in (350, 290))
    >>> found = calibration_from_blackbodies(hot, cold, hot_temperature=350, cold_temperature=290)
    >>> round(found.responsivity.item(), 6)
    5.0
    """
    with same_axes():
        bright, dim = (planck_radiance(hot.wavenumber, kelvin) for kelvin in (hot_temperature, cold_temperature))
        responsivity = labelled(quotient(hot - cold, bright - dim), "responsivity", f"arbitrary / ({RADIANCE_UNITS})")
        emission = labelled(quotient(cold * bright - hot * dim, hot - cold), "self_emission", RADIANCE_UNITS)
    return xr.Dataset({"responsivity": responsivity, "self_emission": emission})


def single_beam_from_radiance(
    radiance: xr.DataArray, responsivity: Field, self_emission: Field = 0.0, *, efficiency: Field = 1.0
) -> xr.DataArray:
    """What the instrument records: S = η r (L + Le), with η the collection efficiency.

    Examples
    --------
    >>> float(single_beam_from_radiance(xr.DataArray(3.0), responsivity=2.0, self_emission=1.0))
    8.0
    """
    with same_axes():
        return labelled(efficiency * responsivity * (radiance + self_emission), "single_beam", "arbitrary")


def radiance_from_single_beam(
    single_beam: xr.DataArray, responsivity: Field, self_emission: Field = 0.0, *, efficiency: Field = 1.0
) -> xr.DataArray:
    """Calibration, the inverse of `single_beam_from_radiance`. Of a complex result, the real part is kept.

    Examples
    --------
    >>> float(radiance_from_single_beam(xr.DataArray(8.0), responsivity=2.0, self_emission=1.0))
    3.0
    """
    with same_axes():
        radiance = quotient(single_beam, efficiency * responsivity) - self_emission
    return labelled(radiance.real, "radiance", RADIANCE_UNITS)


def ballard_transmittance(
    *, filled_hot: xr.DataArray, filled_cold: xr.DataArray, empty_hot: xr.DataArray, empty_cold: xr.DataArray
) -> xr.DataArray:
    """A gas cell's transmittance, free of all emission: (SH1 - SC1) / (SH2 - SC2).

    The four single beams are of the filled and the empty cell, each before a hot and a cold source.

    Examples
    --------
    >>> beams = {"filled_hot": 5.0, "filled_cold": 2.0, "empty_hot": 7.0, "empty_cold": 1.0}
    >>> float(ballard_transmittance(**{name: xr.DataArray(value) for name, value in beams.items()}))
    0.5
    """
    with same_axes():
        return labelled(quotient(filled_hot - filled_cold, empty_hot - empty_cold).real, "transmittance", "1")
