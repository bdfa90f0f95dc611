"""What a scene radiates."""

import numpy as np
import xarray as xr
from numpy.typing import ArrayLike
from scipy import constants

from hyperftir._errors import HyperftirError
from hyperftir.radiometry._labels import RADIANCE_UNITS, Field, as_wavenumber, labelled, same_axes

_C1 = 2 * constants.h * constants.c**2 * 1e4
_C2 = constants.h * constants.c / constants.k * 1e2


def planck_radiance(
    wavenumber: xr.DataArray | ArrayLike, temperature: Field, *, emissivity: Field = 1.0
) -> xr.DataArray:
    """The radiance of a black, grey or spectral body: ε C1 ν³ / (exp(C2 ν / T) - 1), and 0 at ν = 0.

    >>> f"{float(planck_radiance(1000, 300)):.4g}"
    '9.924e-06'
    """
    nu = as_wavenumber(wavenumber)
    kelvin = xr.DataArray(temperature)
    if (kelvin.chunks is None and (kelvin <= 0).any()) or (nu < 0).any():
        raise HyperftirError("Temperatures must be in kelvin (°C + 273.15), and wavenumbers must not be negative.")
    with same_axes():
        x = -_C2 * nu.where(nu > 0, 1) / kelvin.where(kelvin > 0)
        # Written with exp(-x), which cannot overflow
        return labelled(emissivity * _C1 * nu**3 * np.exp(x) / -np.expm1(x), "radiance", RADIANCE_UNITS)


def brightness_temperature(radiance: xr.DataArray) -> xr.DataArray:
    """The temperature of the blackbody that has this radiance. NaN where the radiance is not positive.

    >>> round(float(brightness_temperature(planck_radiance(1000, 300))), 6)
    300.0
    """
    nu = radiance.wavenumber.where(radiance.wavenumber > 0)
    return labelled(_C2 * nu / np.log1p(_C1 * nu**3 / radiance.where(radiance > 0)), "brightness_temperature", "K")


def cloud_transmittance(absorptivity: xr.DataArray, column: Field = 1.0) -> xr.DataArray:
    """10^(-A), with A = absorptivity times column, summed over a `gas` dimension if there is one.

    `column` is concentration times path, in the unit that `absorptivity` is per (such as ppm m).

    Examples
    --------
    >>> round(float(cloud_transmittance(xr.DataArray(0.01), column=100)), 6)
    0.1
    """
    with same_axes():
        absorbance = absorptivity * column
    if "gas" in absorbance.dims:
        absorbance = absorbance.sum("gas", skipna=False)
    return labelled(10.0**-absorbance, "transmittance", "1")


def scene_radiance(
    background: xr.DataArray, transmittance: Field, cloud_temperature: Field, *, atmosphere: Field = 1.0
) -> xr.DataArray:
    """A background's radiance seen through a cloud and the air: τt τa Lbg + (1 - τt τa) Lt.

    `transmittance` is the cloud's and `atmosphere` the air's. The air is at the cloud's temperature.

    Examples
    --------
    >>> wall = planck_radiance(np.array([1000.0]), 300)
    >>> bool(scene_radiance(wall, transmittance=0.5, cloud_temperature=280) < wall)
    True
    """
    with same_axes():
        through = transmittance * atmosphere
        emitted = (1 - through) * planck_radiance(background.wavenumber, cloud_temperature)
        return labelled(through * background + emitted, "radiance", RADIANCE_UNITS)
