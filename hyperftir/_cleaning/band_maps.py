"""Band maps: a band's height, its area above a straight baseline, or the ratio of two of those."""

import math
from collections.abc import Sequence
from dataclasses import dataclass, replace
from functools import partial
from numbers import Real

import numpy as np
import xarray as xr

from hyperftir._arrays import Array, moved, spans
from hyperftir._cleaning.pixels import beside
from hyperftir._cleaning.quantities import check_quantity
from hyperftir._cube.arranging import ascending, lazy_unless_in_memory, restored
from hyperftir._cube.axes import DIMS, Axis, plain_name
from hyperftir._cube.lazy import lazy_variable
from hyperftir._cube.reader import Cube, CubeLike
from hyperftir._errors import HyperftirError, UsageError, listing
from hyperftir._recipe.bands import check_no_repeats, stretches

Band = str | float | tuple[float, float]
# Values that are read at once
_VALUES = 2**22


@dataclass(frozen=True)
class BandMap:
    """A height, an area or a ratio. Each of its one or two terms is a wavenumber, or two ascending bounds."""

    terms: tuple[tuple[float, ...], ...]

    @classmethod
    def parse(cls, band: Band) -> "BandMap":
        try:
            if isinstance(band, str):
                parts: list[list[object]] = [list(term.split(":")) for term in band.split("/")]
            else:
                parts = [[band] if isinstance(band, Real) else list(band)]  # type: ignore[arg-type]
            terms = tuple(tuple(sorted(float(bound) for bound in term)) for term in parts)  # type: ignore[arg-type]
        except (TypeError, ValueError):
            terms = ()
        sound = all(len(set(term)) == len(term) in (1, 2) and all(map(math.isfinite, term)) for term in terms)
        if not (sound and len(terms) in (1, 2)):
            raise UsageError(
                f"A band is a height such as 1655, an area such as 1600:1700, or a ratio such as 1720:1760/1600:1700, "
                f"and not {band!r}. Write decimals with a point."
            )
        return cls(terms)

    @property
    def name(self) -> str:
        """The map's name. It begins with a word, so that a spreadsheet takes it for no time and no formula."""
        words = {1: "height {:.10g}", 2: "area {:.10g}-{:.10g}"}
        return " / ".join(words[len(term)].format(*term) for term in self.terms)

    def units(self, of_the_cube: str) -> str:
        if len(self.terms) == 2:
            return ("1", "cm-1", "cm")[len(self.terms[0]) - len(self.terms[1])]
        return of_the_cube if len(self.terms[0]) == 1 else f"{of_the_cube} cm-1".removeprefix("1 ").strip()

    def weights(self, wavenumbers: Array, name: str) -> list[tuple[slice, Array]]:
        """For each term, the bands that it reads and their weights."""
        return [_weights(term, wavenumbers, name) for term in self.terms]


def _holds(nu: Array, term: tuple[float, ...]) -> bool:
    """Whether bands cover a term. A bound may be rounded, or lie less than a band beyond them, as after --range."""
    below, above = np.diff(nu)[[0, -1]] if nu[-1] > nu[0] else (0.5, 0.5)
    return bool(nu[0] - max(below, 1e-3) < term[0] and term[-1] < nu[-1] + max(above, 1e-3))


def _interpolating(at: float, nu: Array) -> Array:
    """The weights that give the value between the two nearest bands."""
    return np.maximum(1 - abs(np.interp(at, nu, np.arange(len(nu))) - np.arange(len(nu))), 0)


def _weights(term: tuple[float, ...], wavenumbers: Array, name: str) -> tuple[slice, Array]:
    runs = [wavenumbers[stretch] for stretch in stretches(wavenumbers)]
    within = next((run for run in runs if _holds(run, term)), None)
    if within is None:
        raise HyperftirError(
            f"{name}: runs {listing([f'from {run[0]:.1f} to {run[-1]:.1f}' for run in runs])} cm-1, so it does not "
            f"hold {':'.join(f'{bound:g}' for bound in term)}. Choose a band within that."
        )
    low, high = np.clip([term[0], term[-1]], within[0], within[-1])
    check_no_repeats(name, wavenumbers[(wavenumbers >= low) & (wavenumbers <= high)])
    span = slice(int(np.searchsorted(wavenumbers, low, "right")) - 1, int(np.searchsorted(wavenumbers, high)) + 1)
    nu = wavenumbers[span]
    first, last = _interpolating(low, nu), _interpolating(high, nu)
    if len(term) == 1:
        return span, first
    if len(nu) < 3:
        raise HyperftirError(f"{name}: has no band between {low:g} and {high:g} cm-1, so no area there. Widen it.")
    widths = np.diff([low, *nu[1:-1], high])
    weights = np.pad((widths[:-1] + widths[1:]) / 2, 1)
    return span, weights + (widths[0] - (high - low)) / 2 * first + (widths[-1] - (high - low)) / 2 * last


def weighted(values: Array, weights: Array) -> Array:
    """The sum over the bands of (bands, rows, columns)."""
    values = values.astype(np.result_type(values.dtype, np.float32), copy=False)
    with np.errstate(all="ignore"):
        like = getattr(values, "_meta", values)  # a Dask array's blocks
        return (values * beside(like, weights[:, None, None], values.dtype)).sum(axis=0)  # type: ignore[no-any-return]


def term_or_ratio(*terms: Array) -> Array:
    """One term as it is, or the ratio of two. Where that would be infinite, it is NaN."""
    with np.errstate(all="ignore"):
        value = terms[0] if len(terms) == 1 else terms[0] / np.where(terms[1] == 0, np.nan, terms[1])
    return np.where(np.isfinite(value), value, np.nan)


def band_map(cube: CubeLike, band: Band) -> xr.DataArray:
    """One number for each pixel: a band's height, its area, or a ratio. The result is lazy if the cube is.

    Parameters
    ----------
    cube
        Spectra along `wavenumber`: a Dataset, a DataArray, or the path of a store.
    band
        ``1655`` is the height there, between the two nearest bands. ``"1600:1700"`` or ``(1600, 1700)`` is the area
        above the straight line from one bound to the other, in either order. ``"1720:1760/1600:1700"`` is a ratio
        of any two of those.

    Examples
    --------
    >>> peak = xr.DataArray([1.0, 1.0, 3.0, 1.0, 1.0], {"wavenumber": [1600, 1625, 1650, 1675, 1700]})
    >>> float(band_map(peak, "1700:1600")), float(band_map(peak, "1650/1600"))
    (50.0, 3.0)
    """
    wanted = BandMap.parse(band)
    found = lazy_unless_in_memory(cube)
    check_quantity(found.name, found.labels, "a band map", refused=())
    array, terms = found.dataset[found.key], []
    for span, weights in wanted.weights(found.wavenumbers, found.name):
        values = ascending(found.part((span, slice(None), slice(None))), array.variable)
        terms.append(weighted(values, weights))
    attrs = {"long_name": wanted.name, "units": wanted.units(str(array.attrs.get("units", "")))}
    image = restored(found, DIMS[1:], term_or_ratio(*terms), attrs)
    coords = {
        name: coord
        for name, coord in array.coords.items()
        if set(coord.dims) <= set(image.dims) and name != "wavenumber"
    }
    return xr.DataArray(image, coords, name=plain_name(wanted.name), attrs=attrs)


def band_channels(cube: Cube, bands: Sequence[Band]) -> Cube:
    """A cube whose planes are these maps, in the order given. It reads only the bands that they need."""
    maps = list(dict.fromkeys(map(BandMap.parse, bands)))
    weights = [each.weights(cube.wavenumbers, cube.name) for each in maps]
    sizes = {"wavenumber": len(maps), "y": len(cube.y), "x": len(cube.x)}
    variable = lazy_variable(sizes, "float32", partial(_read, cube, weights), {"long_name": "band maps"}, {})
    attrs = {key: value for key, value in cube.labels.attrs.items() if key not in ("first_bin", "bands")}
    axes = (
        Axis(np.arange(len(maps), dtype=float), np.arange(len(maps)), physical=True),
        *(axis._replace(positions=np.arange(len(axis.values))) for axis in cube.axes[1:]),
    )
    dataset = xr.Dataset({"band_maps": variable}, attrs=attrs)
    return replace(cube, dataset=dataset, key="band_maps", axes=axes, channels=tuple(each.name for each in maps))


def _read(cube: Cube, weights: list[list[tuple[slice, Array]]], maps: slice, rows: slice, columns: slice) -> Array:
    """Some of the maps. They are worked out a few bands of one tile at a time, however large the block."""
    part = cube.part((slice(None), rows, columns))
    out = np.full((len(weights[maps]), *part.shape[1:]), np.nan, np.float32)
    for ys, xs in part.chunks_with_data():
        for plane, terms in zip(out, weights[maps], strict=True):
            plane[ys, xs] = term_or_ratio(*(_weighted_in_runs(part, span, each, ys, xs) for span, each in terms))
    return out


def _weighted_in_runs(cube: Cube, bands: slice, weights: Array, rows: slice, columns: slice) -> Array:
    runs = spans(
        bands.start, bands.stop, max(1, _VALUES // ((rows.stop - rows.start) * (columns.stop - columns.start)))
    )
    return np.asarray(sum(weighted(cube[run, rows, columns], weights[moved(run, bands.start)]) for run in runs))
