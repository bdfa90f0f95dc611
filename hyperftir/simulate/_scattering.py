"""Spheres of protein in the section, whose extinction is Mie's exact solution, as miepython gives it."""

from functools import cache

import numpy as np
import xarray as xr

from hyperftir._arrays import Array
from hyperftir.simulate import _tissue

# In µm: the thickness that one unit of protein has as a film, and the spheres' radii
_THICKNESS = 4.0
_RADII = np.linspace(2.5, 6.0, 5)
_INDEX = 1.3
_NAMES = [f"spheres of {radius:g} µm" for radius in _RADII]


@cache
def _excess() -> tuple[Array, Array]:
    """Wavenumbers, and for each radius what one unit of protein adds to its absorbance by being in spheres."""
    import miepython
    from scipy.signal import hilbert

    nu = np.arange(-16_000.0, 16_000, 8) + 4
    film = _tissue.absorptivities(xr.DataArray(abs(nu), dims="wavenumber")).sel(component="protein").values
    k = film * np.log(10) / (4 * np.pi * nu * 1e-4 * _THICKNESS)
    index = _INDEX - hilbert(k).imag - 1j * k
    lit = (nu > 750) & (nu < 4000)
    efficiencies = np.array([miepython.efficiencies_mx(index[lit], 2e-4 * np.pi * r * nu[lit])[0] for r in _RADII])
    return nu[lit], efficiencies * 0.75 * _THICKNESS / (_RADII[:, None] * np.log(10)) - film[lit]


def absorptivities(wavenumber: xr.DataArray) -> xr.DataArray:
    nu, excess = _excess()
    spectra = [np.interp(wavenumber.values, nu, each) for each in excess]
    return xr.DataArray(np.array(spectra), {"component": _NAMES, "wavenumber": wavenumber})


def with_spheres(amounts: xr.DataArray, share: float) -> xr.DataArray:
    """The scene with this share of its protein in spheres, whose radius changes from place to place."""
    y, x = amounts.y.values[:, None], amounts.x.values
    sizes = np.rint((len(_RADII) - 1) * (2 + np.sin(y / 37) + np.cos(x / 53 + y / 91)) / 4)
    spheres = share * amounts.sel(component="protein").values * (sizes == np.arange(len(_RADII))[:, None, None])
    return xr.concat(
        [amounts, xr.DataArray(spheres, {"component": _NAMES, "y": amounts.y, "x": amounts.x})], "component"
    )
