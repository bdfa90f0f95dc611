"""How much water vapour and CO2 some tiles show, without a reference."""

import math
from typing import NamedTuple

import numpy as np

from hyperftir._arrays import Array
from hyperftir._cleaning.gas_reference import COARSEST, resolution_of
from hyperftir._cleaning.gases import differences
from hyperftir._cleaning.pixels import NO_LIGHT, mean_spectrum
from hyperftir._cube.reader import Cube
from hyperftir._report.reduction import some_tiles

_TILES, _ROWS = 16, 8
# cm-1. No gas absorbs in the second stretch, so it shows the noise and any fringes.
_WATER, _CONTROL, _CO2 = (1400, 1900), (2000, 2200), (2270, 2360, 2420)
# The strongest water line, in times of the median eighth difference, as simulated. Tissue has none of that order.
_HEIGHT = 6.0


class Gas(NamedTuple):
    """A gas's absorbance: the `most` in any tile, and the `drift` between tiles. NaN if it cannot be measured."""

    most: float = math.nan
    drift: float = math.nan


def gas_in_tiles(cube: Cube) -> dict[str, Gas]:
    nu = cube.wavenumbers
    span = slice(*np.searchsorted(nu, (_WATER[0], _CO2[-1] + 20)).tolist())
    if cube.variable in ("single_beam", "phase") or span.stop - span.start < 3:
        return {}
    halves = [
        pair
        for pair in cube.in_order(lambda tile: _halves(cube, span, *tile), some_tiles(cube, _TILES))
        if pair is not None
    ]
    if not halves:
        return {}
    # Half the difference of two halves has the noise of their mean, and no gas.
    nu = nu[span]
    means = np.mean(halves, axis=1).T
    noise = np.diff(halves, axis=1)[:, 0].T / 2
    found = {"water vapour": _water(nu, means, noise) if resolution_of(cube.labels) <= COARSEST else Gas()}
    found["CO₂"] = _co2(nu, means, noise)
    return {gas: amounts for gas, amounts in found.items() if not math.isnan(amounts.most)}


def _halves(cube: Cube, bands: slice, rows: slice, columns: slice) -> Array | None:
    top = max(rows.start, (rows.start + rows.stop) // 2 // _ROWS * _ROWS)
    rows = slice(top, min(top + _ROWS, rows.stop))
    block = cube[bands, rows, columns].reshape(bands.stop - bands.start, -1)
    wanted = cube.unflagged(rows, columns).ravel()
    with np.errstate(all="ignore"):
        block = -np.log10(block) if cube.variable == "transmittance" else block
        block = np.where(block < NO_LIGHT, block, np.nan)
    halves = np.array([mean_spectrum(block[:, half::2], wanted[half::2]) for half in range(min(2, block.shape[1]))])
    return halves[[0, -1]] if np.isfinite(halves).any(axis=1).all() else None


def _water(nu: Array, means: Array, noise: Array) -> Gas:
    def level(values: Array, bounds: tuple[float, float]) -> Array:
        inside = (nu > bounds[0]) & (nu < bounds[1]) & np.isfinite(values).all(axis=1)
        lines = differences(nu, values[inside], 8)
        return np.asarray(np.median(abs(lines), axis=0)) if len(lines) > 20 else np.full(values.shape[1], np.nan)

    def height(values: Array) -> float:
        floor = np.fmax(level(noise, _WATER), level(values, _CONTROL))
        return float(_HEIGHT * np.maximum(level(values, _WATER) - 1.5 * floor, 0).max())

    return Gas(height(means), 2 * height(means - means.mean(axis=1, keepdims=True)))


def _co2(nu: Array, means: Array, noise: Array) -> Gas:
    """CO2's peak above a straight line. It is smoothed over 20 cm-1 each way, to leave out fringes."""
    near = [np.maximum(1 - ((nu - at) / 20) ** 2, 0) ** 3 for at in _CO2]
    if not all(each.any() for each in near):
        return Gas()
    share = (_CO2[1] - _CO2[0]) / (_CO2[2] - _CO2[0])
    weights = np.array([share - 1, 1, -share]) @ [each / each.sum() for each in near]
    heights, errors = (weights[weights != 0] @ values[weights != 0] for values in (means, noise))
    doubt = 3 * np.sqrt(np.mean(errors**2))
    return Gas(float(np.maximum(abs(heights).max() - doubt, 0)), float(np.maximum(np.ptp(heights) - 2 * doubt, 0)))
