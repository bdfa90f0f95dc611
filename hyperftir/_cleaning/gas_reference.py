"""The gases' spectra on a cube's bands: from its own background, or from whatever the user gave."""

import os
from collections.abc import Mapping
from contextlib import suppress
from dataclasses import fields, replace
from functools import lru_cache
from pathlib import Path
from typing import Any, NamedTuple

import numpy as np

from hyperftir._arrays import Array, as_image
from hyperftir._backends.blocks import Reference
from hyperftir._backends.selection import transform
from hyperftir._cleaning import gases
from hyperftir._cleaning.gases import Gases
from hyperftir._cleaning.pixels import check_quantity, mean_spectrum
from hyperftir._errors import HyperftirError, log, warn
from hyperftir._formats.text import is_text, read_spectrum
from hyperftir._model.acquisition import Acquisition
from hyperftir._model.labels import GASES, Labels
from hyperftir._model.source import Source, Tile
from hyperftir._recipe.options import TransformOptions
from hyperftir._recipe.plan import plan_for
from hyperftir._recipe.recipe import Recipe, resolve
from hyperftir._store.probe import StoreProbe
from hyperftir._system.paths import absolute, stamp
from hyperftir._transform.background import background_at, find_background
from hyperftir._transform.reference import as_float32, read_background
from hyperftir._transform.signals import Signal

# cm-1. At 16 the lines are not resolved, and at 8 they are.
COARSEST = 12.0
# Interferograms are averaged down to about so many before they are transformed.
_PIXELS = 1024
_NAMES = {"water": "water vapour", "co2": "CO2"}
_WAY_OUT = "Give `--gas-reference`: a background's .dat or .seq, or the absorbance of air as two columns of text."


class GasPlan(NamedTuple):
    """The gases to remove. `given` is the fingerprint of a reference that the user gave, and `path` is its file."""

    gases: Gases
    attrs: dict[str, Any]
    given: str
    path: Path | None


def plan_gas_removal(name: str, labels: Labels, given: Any, background: Signal | None = None) -> GasPlan:
    """The gases' spectra for a cube: from the `given` reference, the `background`, or the one that it names."""
    check_quantity(name, labels.variable, labels.dtype, "gas removal")
    if labels.attrs.get("gases_removed") in (*GASES, " ".join(GASES)):
        raise HyperftirError(f"{name}: has had its gases removed already. Start from the spectra as they were.")
    air = None if given is None else open_gas_reference(given, labels)
    fingerprint = air.fingerprint() if air else ""
    references = np.zeros((len(GASES), len(labels.axis)))
    if (resolution := resolution_of(labels)) > COARSEST:
        warn(f"{name}: the gases are left in, as their lines are not resolved at {resolution:.3g} cm-1.")
    else:
        air = air or background or _own_background(name, labels)
        wavenumbers, found = _references(air, labels.attrs)
        references = gases.resampled(wavenumbers, found, labels.axis)
        _comment(name, air, Gases.on(labels.axis, references, "").removed, found, is_given=given is not None)
    plan = Gases.on(labels.axis, references, labels.variable)
    attrs = {"gases_removed": " ".join(plan.removed) or "none", "gas_reference": air.name if air else ""}
    return GasPlan(plan, attrs, fingerprint, air.path if air else None)


def _comment(name: str, air: Signal, removed: list[str], found: Array, *, is_given: bool) -> None:
    faint = [_NAMES[gas] for gas, reference in zip(GASES, found, strict=True) if not reference.any()]
    if is_given and len(faint) == len(GASES):
        raise HyperftirError(f"{air.name}: shows neither water vapour nor CO2, so it is no reference. {_WAY_OUT}")
    if faint:
        remark = f"{name}: {' and '.join(faint)} left in, as {air.name} shows too little to serve as a reference. "
        (log.info if removed else warn)(remark + "If the spectra show any, give `--gas-reference`.")
    elif not removed:
        warn(f"{name}: the gases are left in, as too few of its bands lie where they absorb.")


def resolution_of(labels: Labels) -> float:
    """A cube's resolution in cm-1, as its attributes state it. Bands are half of it apart at the most."""
    attrs, stated = labels.attrs, 0.0
    with suppress(KeyError, TypeError, ValueError, ZeroDivisionError):
        sides = (attrs["points_before"], attrs["points_after"]) if "points_after" in attrs else ()
        stated = 1 / (max(sides or [attrs["points"] - attrs["zpd_index"]]) * attrs["opd_step"])
    return max(stated, 1.4 * float(np.median(np.diff(labels.axis))) if len(labels.axis) > 1 else 0)


def _own_background(name: str, labels: Labels) -> Signal:
    attrs = labels.attrs
    acquisition = Acquisition.from_attrs(attrs)
    path = Path(str(attrs.get("background", "")))
    if acquisition and "background" not in attrs:  # the vendor's spectra
        with suppress(HyperftirError):
            path = find_background(Path(str(attrs.get("source"))), acquisition)
    if not path.is_absolute() or not path.exists() or is_text(path):
        cause = f"its background, {path}, cannot be read" if path.is_absolute() else "it has no background"
        cause += "" if acquisition else " among its attributes, which a Dataset may have and its DataArray lack"
        raise HyperftirError(f"{name}: needs a spectrum of the gases, and {cause}. {_WAY_OUT}")
    return open_gas_reference(path, labels)


def open_gas_reference(given: Any, labels: Labels) -> Signal:
    path = absolute(given) if isinstance(given, str | os.PathLike) else None
    if path and not (StoreProbe(path).holds_spectra or is_text(path)):
        return background_at(path, Acquisition.from_attrs(labels.attrs))
    import xarray as xr

    from hyperftir._cube.opening import open_spectra
    from hyperftir._transform.labelled import interferograms_of, spectra_of

    if path and is_text(path):
        wavenumbers, values = read_spectrum(path)
        given = xr.DataArray(values, {"wavenumber": wavenumbers})
    elif path:
        given = open_spectra(path)
    if "opd" in getattr(given, "dims", ()):
        return replace(interferograms_of(given, "gas reference"), path=None)
    cube = next(
        (key for key in ("single_beam", "transmittance") if key in getattr(given, "data_vars", ())), "absorbance"
    )
    found = spectra_of(
        given.sortby("wavenumber") if "wavenumber" in getattr(given, "coords", ()) else given, cube, "gas reference"
    )
    return replace(found, name=str(path or "a spectrum in memory"), path=path)


def _references(air: Signal, attrs: Mapping[str, Any]) -> tuple[Array, Array]:
    recipe = _recipe(air, attrs) if air.variable == "interferogram" else None
    wavenumbers = recipe.wavenumbers if recipe else air.wavenumbers
    assert wavenumbers is not None
    if isinstance(air.data, Source):
        tile = next(iter(air.data.tiles.values()))
        values = _mean_of_file(tile, tuple(stamp(tile.path)), recipe)
    else:
        values = _mean(as_image(next(air.blocks())), recipe)
    is_known = np.isfinite(values) & np.append(True, np.diff(wavenumbers) > 0)
    if is_known.sum() < 32:
        raise HyperftirError(f"{air.name}: has too few bands with data to show the gases. {_WAY_OUT}")
    wavenumbers, values = wavenumbers[is_known], values[is_known]
    is_light = recipe or air.variable == "single_beam" or gases.points_down(wavenumbers, values)
    return wavenumbers, (gases.from_single_beam if is_light else gases.from_absorbance)(wavenumbers, values)


def _recipe(air: Signal, attrs: Mapping[str, Any]) -> Recipe:
    """The cube's own, for the same line shape, but over all bands. Or else the background's."""
    assert air.sampling is not None
    with suppress(KeyError, TypeError):
        names = [field.name for field in fields(Recipe) if field.name not in ("never_zero", "first_bin", "bands")]
        found: dict[str, Any] = {name: ({"phase_fft_length": 0} | dict(attrs))[name] for name in names}
        zpd = found["background_zpd"] if abs(found["background_zpd"] - air.sampling.zpd) < 2 else air.sampling.zpd
        fits = found["points_before"] <= round(zpd) < air.sampling.points - found["points_after"]
        if fits and np.isclose(found["opd_step"], air.sampling.step):
            found |= {"quantity": "single-beam", "nominal_zpd": zpd, "bands": found["fft_length"] // 2 + 1}
            return replace(Recipe(**found, first_bin=0, never_zero=False), phase="mertz")
    options = TransformOptions(quantity="single-beam", wavenumber_range=(0, np.inf))
    return resolve(options, air.sampling, source=air.name, acquisition=air.acquisition)


# A batch shares a few backgrounds among many measurements.
@lru_cache(maxsize=16)
def _mean_of_file(tile: Tile, _: tuple[int, ...], recipe: Recipe | None) -> Array:
    return _mean(read_background(tile, np.empty(tile.shape, np.float32)), recipe)


def _mean(block: Array, recipe: Recipe | None) -> Array:
    if recipe:
        # Neighbours have the same phase, so their interferograms may be added.
        rows = min(block.shape[1], max(1, block[0].size // _PIXELS))
        groups = as_float32(block, recipe)[:, : block.shape[1] // rows * rows].reshape(
            len(block), -1, rows, block.shape[2]
        )
        block = transform("numpy", plan_for(recipe), groups.sum(axis=2), Reference()).values
    pixels = np.asarray(block, np.float64).reshape(len(block), -1)
    return mean_spectrum(pixels, np.asarray(pixels.any(axis=0)))
