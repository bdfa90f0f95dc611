"""An xarray object as an operand: checked, and put in the order that the backends want."""

from pathlib import Path

import numpy as np
import xarray as xr

from hyperftir._errors import HyperftirError
from hyperftir._model.acquisition import MAX_POINTS, Acquisition
from hyperftir._planner.operand import Operand
from hyperftir._recipe.recipe import Sampling

Labelled = xr.Dataset | xr.DataArray
_CENTIMETRES = {"cm": 1.0, "m": 100.0, "mm": 0.1, "um": 1e-4, "µm": 1e-4, "μm": 1e-4, "nm": 1e-7}


def _only_variable(data: Labelled, preferred: str, dim: str, role: str) -> xr.DataArray:
    if not isinstance(data, Labelled):
        raise HyperftirError(f"The {role} must be an xarray Dataset or DataArray, not {type(data).__name__}.")
    if dim not in data.dims or dim not in data.coords:
        raise HyperftirError(
            f"The {role} has no {dim} dimension with a coordinate. Its dimensions are {tuple(data.dims)}."
        )
    if isinstance(data, xr.DataArray):
        return data
    names = [preferred] if preferred in data else [name for name, array in data.items() if dim in array.dims]
    if len(names) != 1:
        raise HyperftirError(f"The {role} has {len(names)} variables along {dim}: {names}. Pass one as a DataArray.")
    return data[names[0]]


def spectra_of(data: Labelled, preferred: str, role: str) -> Operand:
    array = _only_variable(data, preferred, "wavenumber", role)
    attrs = {**array.attrs, **data.attrs}
    name, wavenumbers = str(attrs.get("source", f"The {role}")), np.asarray(array.wavenumber, np.float64)
    array = array.transpose("wavenumber", ...).assign_attrs(attrs)
    return Operand(name, str(array.name or ""), attrs, array, wavenumbers=wavenumbers)


def interferograms_of(data: Labelled, role: str) -> Operand:
    array = _only_variable(data, "interferogram", "opd", role)
    attrs = {**array.attrs, **data.attrs}
    name = str(attrs.get("source", f"The {role}"))
    if array.dtype.kind not in "fiu":
        raise HyperftirError(f"{name}: interferograms must be real numbers, not {array.dtype}.")
    if array.chunks is None and (chunks := array.encoding.get("preferred_chunks")):
        array = array.chunk({dim: size for dim, size in chunks.items() if dim in array.dims and dim != "opd"})
    unit = array.opd.attrs.get("units", "cm")
    if unit not in _CENTIMETRES:
        raise HyperftirError(f"{name}: opd is in {unit!r}. Give it in cm.")
    opd = np.asarray(array.opd, np.float64) * _CENTIMETRES[unit]
    if not 2 <= len(opd) <= MAX_POINTS:
        raise HyperftirError(f"{name}: has {len(opd)} points along opd, beyond the limits of 2 to {MAX_POINTS}.")
    if opd[-1] < opd[0]:
        array, opd = array.isel(opd=slice(None, None, -1)), opd[::-1]
    step = (opd[-1] - opd[0]) / (len(opd) - 1)
    if not np.all(np.abs(opd - np.linspace(opd[0], opd[-1], len(opd))) < 0.05 * step):
        raise HyperftirError(
            f"{name}: opd is not evenly spaced. Interpolate the interferograms onto an even axis first."
        )

    acquisition = Acquisition.from_attrs(attrs)
    if acquisition and abs(step / acquisition.opd_step - 1) < 1e-9:
        step = acquisition.opd_step
    zpd = float(-opd[0] / step)
    zpd = round(zpd) if abs(zpd - round(zpd)) < 1e-3 else zpd
    array, sampling = array.transpose("opd", ...).assign_attrs(attrs), Sampling(len(opd), zpd, float(step))
    return Operand(name, "interferogram", attrs, array, sampling, path=Path(name) if "source" in attrs else None)
