"""Passive-sensing radiometry on labelled arrays.

Every function takes numbers or DataArrays, broadcasts by dimension name, and stays lazy under Dask.
Wavenumbers are in cm⁻¹, temperatures in kelvin and radiances in W / (cm² sr cm⁻¹).
The equations are those of Shaffer and Combs, NRL/MR/6110--99-8342 (1999).
"""

from hyperftir.radiometry._calibration import (
    ballard_transmittance,
    calibration_from_blackbodies,
    radiance_from_single_beam,
    single_beam_from_radiance,
)
from hyperftir.radiometry._scene import (
    brightness_temperature,
    cloud_transmittance,
    planck_radiance,
    scene_radiance,
)
from hyperftir.radiometry._spectral import deresolve, fourier_filter, resample

__all__ = [
    "ballard_transmittance",
    "brightness_temperature",
    "calibration_from_blackbodies",
    "cloud_transmittance",
    "deresolve",
    "fourier_filter",
    "planck_radiance",
    "radiance_from_single_beam",
    "resample",
    "scene_radiance",
    "single_beam_from_radiance",
]
