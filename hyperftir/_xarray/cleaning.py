"""`remove_gases`, `bin_pixels`, `denoise` and `band_map`: the steps of `convert` on any labelled cube."""

from functools import partial
from typing import Any

import numpy as np
import xarray as xr

from hyperftir._arrays import Array
from hyperftir._cleaning import band_maps, denoising
from hyperftir._cleaning.band_maps import Band, BandMap
from hyperftir._cleaning.binning import binned, binned_centres, binned_map
from hyperftir._cleaning.components import Components, check_size
from hyperftir._cleaning.gases import Gases
from hyperftir._cleaning.options import bin_step, check_count, check_quantity, denoise_step, with_step
from hyperftir._cleaning.pixels import beside
from hyperftir._cleaning.surveys import matched
from hyperftir._cube.axes import DIMS, plain_name
from hyperftir._cube.chunking import EvenlyChunked
from hyperftir._cube.reader import Cube, CubeLike, indexer
from hyperftir._errors import UsageError
from hyperftir._model.labels import AMOUNTS, ATTRS, CURVES
from hyperftir._planner.gas_reference import gas_tiles, plan_gas_removal
from hyperftir._planner.operand import Operand
from hyperftir._xarray.tiled import Tiled, as_given, ascending, labelled_cube, restored

_COMPACT = ("scores", "loadings", "component")


def _changed(cube: Cube, values: Any, maps: list[str], attrs: dict[str, Any]) -> xr.Dataset:
    """`values` are the cube's bands, and then a plane for each of the maps. Old scores would no longer be true."""
    dataset, bands = cube.dataset.drop_vars(_COMPACT, errors="ignore"), cube.shape[0]
    new = {cube.key: restored(cube, DIMS, values[:bands], dataset.variables[cube.key].attrs)}
    new |= {name: restored(cube, DIMS[1:], values[bands + n], ATTRS[name]) for n, name in enumerate(maps)}
    dataset = dataset.drop_vars(maps, errors="ignore").assign(new)
    dataset.attrs = {key: value for key, value in attrs.items() if key != "compact"}
    return dataset


def remove_gases(cube: CubeLike, gas_reference: Any = None, *, tile_shape: tuple[int, int] | None = None) -> Any:
    """Subtract one amount of water vapour and one of CO₂ from each tile. The result is lazy if the cube is.

    Each amount is fitted to the tile's mean spectrum, on differences in which the gas's narrow lines stand out.

    Parameters
    ----------
    cube
        Absorbance or transmittance on (wavenumber, y, x): a Dataset, a DataArray, or the path of a store.
    gas_reference
        A background, or the absorbance of air, as a path or an xarray object. It is matched to the line shape of a few
        tiles, which are read at once. By default, the background that the cube's attributes name.
    tile_shape
        The rows and columns of a tile, from the top left. By default the instrument's, or else 128 x 128.

    Returns
    -------
    The cube, with the maps `water_amount` and `co2_amount` and the spectra `water_reference` and `co2_reference`.
    A DataArray has those as coordinates.

    Examples
    --------
    >>> nu = xr.DataArray(np.arange(1000.0, 2200, 2), dims="wavenumber")
    >>> air = (np.sin(nu / 5) ** 8 * np.exp(-(((nu - 1650) / 150) ** 2))).assign_coords(wavenumber=nu)
    >>> amide = np.exp(-(((nu - 1655) / 30) ** 2))
    >>> round(float(remove_gases(amide + 0.05 * air, air).water_amount), 3)
    0.05
    """
    for side in tile_shape or ():
        check_count("tile_shape", side)
    found = labelled_cube(cube)
    return as_given(cube, found, gases_removed(found, gas_reference, None, tile_shape), [*AMOUNTS, *CURVES])


def gases_removed(
    cube: Cube, given: Any, background: Operand | None, tile_shape: tuple[int, int] | None = None
) -> xr.Dataset:
    plan = plan_gas_removal(cube.name, cube.labels, given, background)
    tiled = Tiled(cube, gas_tiles(cube, tile_shape))
    gases = matched(plan.gases, tiled) if plan.is_given else plan.gases
    values = tiled.mapped(partial(_without_gases, gases), cube.shape[0] + len(AMOUNTS))
    dataset = _changed(cube, values, [*AMOUNTS], cube.dataset.attrs | plan.attrs).drop_vars(CURVES, errors="ignore")
    for name, reference in zip(CURVES, gases.references, strict=True):
        dataset[name] = restored(cube, DIMS[:1], reference, ATTRS[name])
    return dataset


def _without_gases(gases: Gases, values: Array, wanted: Array) -> Array:
    amounts = gases.amounts(values, wanted)
    gases.subtract(values, amounts)
    return np.concatenate([values, beside(values, amounts[:, None, None] * np.ones(values.shape[1:]))])


def denoise(cube: CubeLike, components: int | None = None, *, compact: bool = False) -> Any:
    """Rebuild each spectrum from principal components, after scaling each band by its noise.

    The components are fitted at once, which reads the cube a tile at a time. The result is then lazy if the cube is.

    Parameters
    ----------
    cube
        Spectra on (wavenumber, y, x): a Dataset, a DataArray, or the path of a store.
        A Dataset's `pixel_flags` keep flagged pixels out of the fit, and as they are.
    components
        So many. By default, those that stand above the noise, and more for any rare pixels that need them.
    compact
        Return a Dataset with `scores` and `loadings` in place of the spectra, which are ``loadings @ scores``.

    Returns
    -------
    The cube, with a map of the `residual` in times of the usual noise. A DataArray has that as a coordinate.

    Examples
    --------
    >>> rng, nu = np.random.default_rng(0), np.arange(1000.0, 1800, 2)
    >>> clean = np.exp(-(((nu - 1655) / 30) ** 2))[:, None, None] * rng.random((40, 40))
    >>> noisy = xr.DataArray(clean + rng.normal(0, 0.01, clean.shape), {"wavenumber": nu}, ("wavenumber", "y", "x"))
    >>> quiet = denoise(noisy)
    >>> quiet.attrs["denoise_components"], bool((quiet - clean).std() < 0.001)
    (1, True)
    """
    check_count("components", components)
    found = labelled_cube(cube)
    check_quantity(found.name, found.variable, found.labels.dtype, "denoising")
    check_size(found.name, found.shape[0], found.shape[1] * found.shape[2])
    tiled = Tiled(found, found.tile_spans())
    height, width = (max(span.stop - span.start for span in along) for along in tiled.spans)
    fit = denoising.fit_denoising(found.name, found.variable, tiled, (found.shape[0], height, width), components)
    attrs = with_step(found.dataset.attrs, denoise_step(components), **denoising.attrs_of(fit))
    values = tiled.mapped(partial(_denoised, fit, compact), 1 + (len(fit.loadings) if compact else found.shape[0]))
    if not compact:
        return as_given(cube, found, _changed(found, values, ["residual"], attrs), ["residual"])
    dataset = found.dataset.drop_vars([found.key, "residual", *_COMPACT], errors="ignore").assign(
        scores=restored(found, ("component", "y", "x"), values[:-1], ATTRS["scores"]),
        loadings=restored(found, ("component", "wavenumber"), denoising.full_loadings(fit), ATTRS["loadings"]),
        residual=restored(found, DIMS[1:], values[-1], ATTRS["residual"]),
    )
    dataset.attrs = attrs | {"compact": 1, "quantity": found.variable.replace("_", "-")}
    return dataset.assign_coords(component=np.arange(len(fit.loadings)))


def _denoised(components: Components, compact: bool, values: Array, wanted: Array) -> Array:
    values, residual = denoising.denoise_tile(components, values, wanted, compact=compact)
    return np.concatenate([values, beside(values, residual[None])])


def bin_pixels(cube: CubeLike, n: int) -> Any:
    """The means of n x n pixels from the top left, leaving out NaN. The result is lazy if the cube is.

    It averages the values as they are. So absorbance gives the mean amount of material, and transmittance gives the
    light that one large pixel would see. Maps are averaged too, and `pixel_flags` are combined.

    Examples
    --------
    >>> values = [[[1, 2, 5], [3, np.nan, 7]]]
    >>> bin_pixels(xr.DataArray(values, {"wavenumber": [1655]}, ("wavenumber", "y", "x")), 2).values
    array([[[2., 6.]]])
    """
    if n is None:
        raise UsageError("n takes a whole number from 1 up, not None.")
    check_count("n", n)
    found = labelled_cube(cube)
    check_quantity(found.name, found.variable, found.labels.dtype, "binning")
    dataset = found.dataset.drop_vars(_COMPACT, errors="ignore")
    image = [dim for dim in DIMS[1:] if dim in dataset.variables[found.key].dims]
    variables = {}
    for name, variable in dataset.variables.items():
        along = [dim for dim in image if dim in variable.dims]
        if along == [name]:
            variables[name] = xr.Variable(along, binned_centres(np.sort(variable.values), n), variable.attrs)
        elif not along:
            variables[name] = variable
        elif along == image and variable.dtype.kind in "fiub":  # any other has no meaning for a bin
            variables[name] = _binned(found, str(name), variable, n)
    attrs = with_step({key: value for key, value in dataset.attrs.items() if key != "compact"}, bin_step(n))
    coords = {name: variables.pop(name) for name in dataset.coords if name in variables}
    return as_given(cube, found, xr.Dataset(variables, coords, attrs))


def _binned(cube: Cube, name: str, variable: xr.Variable, n: int) -> xr.Variable:
    dims = [*(str(dim) for dim in variable.dims if dim not in DIMS[1:]), *DIMS[1:]]
    order = {dim: indexer(axis.positions) for dim, axis in zip(DIMS[1:], cube.axes[1:], strict=True)}
    part = variable.isel(order, missing_dims="ignore")
    data = part.set_dims([*(dim for dim in dims if dim not in part.dims), *part.dims]).transpose(*dims).data
    work = partial(_binned_block, name, n)
    if variable.chunks is None:
        data = work(data)
    else:
        data = data.rechunk({axis: -(-data.chunksize[axis] // n) * n for axis in (data.ndim - 2, data.ndim - 1)})
        chunks = (*data.chunks[:-2], *(tuple(-(-size // n) for size in along) for along in data.chunks[-2:]))
        dtype = data.dtype if name == "pixel_flags" else np.result_type(data.dtype, np.float32)
        data = data.map_blocks(work, chunks=chunks, meta=np.empty_like(data._meta, dtype))
    found = xr.Variable(dims, data, variable.attrs).isel({dim: 0 for dim in dims if dim not in variable.dims})
    return EvenlyChunked(variable.dims, found.transpose(*variable.dims).data, variable.attrs)


def _binned_block(name: str, n: int, block: Array) -> Array:
    if block.ndim == 2:
        return binned_map(name, block, n)
    found = binned(block.reshape(-1, *block.shape[-2:]), n)
    return found.reshape(*block.shape[:-2], *found.shape[1:])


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
    wanted, found = BandMap.parse(band), labelled_cube(cube)
    check_quantity(found.name, "", found.labels.dtype, "a band map")
    array, terms = found.dataset[found.key], []
    for span, weights in wanted.weights(found.wavenumbers, found.name):
        values = ascending(found.part((span, slice(None), slice(None))), array.variable)
        terms.append(band_maps.weighted(values, weights))
    attrs = {"long_name": wanted.name, "units": wanted.units(str(array.attrs.get("units", "")))}
    image = restored(found, DIMS[1:], band_maps.combined(*terms), attrs)
    coords = {
        name: coord
        for name, coord in array.coords.items()
        if set(coord.dims) <= set(image.dims) and name != "wavenumber"
    }
    return xr.DataArray(image, coords, name=plain_name(wanted.name), attrs=attrs)
