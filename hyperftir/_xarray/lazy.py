"""Variables that are read or worked out only where they are indexed, such as the spectra of a compact cube."""

from collections.abc import Callable, Mapping
from functools import partial
from typing import Any

import numpy as np
import xarray as xr
from xarray.backends import BackendArray
from xarray.core import indexing

from hyperftir._arrays import Array, is_on_device, on_host
from hyperftir._errors import is_number
from hyperftir._model.grid import USUAL_TILE
from hyperftir._model.labels import ATTRS, inherited_attrs
from hyperftir._model.rebuilt import REBUILT_BANDS, Rebuilt, product_of

_FILL_ATTRIBUTES = ("_FillValue", "missing_value")


class _ForXarray(BackendArray):
    """A function that reads rectangles, as the kind of array that xarray indexes lazily."""

    def __init__(self, shape: tuple[int, ...], dtype: str, read: Callable[..., Array]) -> None:
        self.shape = shape
        self.dtype = np.dtype(dtype)
        self.read = read

    def __getitem__(self, key: Any) -> Any:
        return indexing.explicit_indexing_adapter(key, self.shape, indexing.IndexingSupport.BASIC, self._read)

    def _read(self, key: tuple[Any, ...]) -> Array:
        wanted = [range(size)[index] for size, index in zip(self.shape, key, strict=True)]
        bounds = [
            slice(at, at + 1) if isinstance(at, int) else slice(at.start, max(at.start, at.stop)) for at in wanted
        ]
        steps = tuple(0 if isinstance(at, int) else slice(None, None, at.step) for at in wanted)
        return np.asarray(self.read(*bounds)[steps])


def lazy_variable(
    sizes: Mapping[Any, int],
    dtype: str,
    read: Callable[..., Array],
    attrs: Mapping[Any, Any],
    encoding: Mapping[str, Any],
) -> xr.Variable:
    """A variable that calls `read` where it is indexed, with a slice of start and stop for each dimension."""
    blocks = indexing.LazilyIndexedArray(_ForXarray(tuple(sizes.values()), dtype, read))
    return xr.Variable(tuple(sizes), blocks, attrs, encoding)


def is_in_memory(variable: xr.Variable) -> bool:
    """Whether a variable without Dask is in memory. Two slices are then views of it, whereas a file is read anew."""
    first, second = (variable[(slice(0, 1),) * variable.ndim].data for _ in range(2))
    return is_on_device(first) or np.may_share_memory(first, second)


def tile_chunked(variable: xr.Variable) -> xr.Variable:
    """A variable that is read from a file as a Dask array of whole spectra. Any other is returned as it is."""
    if variable.chunks is not None or is_in_memory(variable):
        return variable
    return variable.chunk({dim: -1 if dim == "wavenumber" else USUAL_TILE for dim in variable.dims})


def without_fill_values(variable: xr.Variable) -> xr.Variable:
    """A variable with NaN wherever it holds a value that its CF attributes declare to be no data."""
    stated = [np.ravel(variable.attrs[key]).tolist() for key in _FILL_ATTRIBUTES if key in variable.attrs]
    fills = [value for values in stated for value in values if is_number(value)]
    if not fills or variable.dtype.kind not in "fiu":
        return variable
    attrs = {key: value for key, value in variable.attrs.items() if key not in _FILL_ATTRIBUTES}
    values = tile_chunked(variable).data
    values = values.astype(np.result_type(values.dtype, np.float32), copy=False)
    with np.errstate(over="ignore"):
        for fill in fills:
            values = np.where(values == values.dtype.type(fill), np.nan, values)
    return xr.Variable(variable.dims, values, attrs)


def with_spectra(dataset: xr.Dataset) -> xr.Dataset:
    """Add to a compact cube its spectra, rebuilt as they are read. Any other dataset is returned as it is."""
    if not {"scores", "loadings"} <= dataset.keys():
        return dataset
    scores, loadings = dataset.scores.variable, dataset.loadings.variable
    name = str(dataset.attrs.get("quantity", "spectrum")).replace("-", "_")
    if name in dataset or set(loadings.dims) != {"component", "wavenumber"} or "component" not in scores.dims:
        return dataset
    image = {dim: size for dim, size in scores.sizes.items() if dim != "component"}
    chunks = scores.encoding.get("preferred_chunks", {})
    encoding: dict[str, Any] = {
        "preferred_chunks": {"wavenumber": REBUILT_BANDS} | {dim: chunks[dim] for dim in image if dim in chunks}
    }
    encoding |= {"shards": scores.encoding["shards"]} if "shards" in scores.encoding else {}
    weights = loadings.compute().transpose("wavenumber", "component").values
    if stored := scores.encoding.get("stored_cube"):
        encoding["stored_cube"] = Rebuilt((len(weights), stored.shape[1], stored.shape[2]), stored, weights)
    read = partial(_rebuilt, scores, weights)
    attrs = ATTRS.get(name, {}) | inherited_attrs(name, dataset.attrs)
    sizes = {"wavenumber": loadings.sizes["wavenumber"], **image}
    return dataset.assign({name: lazy_variable(sizes, "float32", read, attrs, encoding)})


def _rebuilt(scores: xr.Variable, loadings: Array, bands: slice, *image: slice) -> Array:
    dims = [dim for dim in scores.dims if dim != "component"]
    part = on_host(scores.isel(dict(zip(dims, image, strict=True))).compute().transpose("component", ...).data)
    return product_of(loadings[bands], part)
