"""Any labelled cube as (wavenumber, y, x) in tiles, and the way back to the form that it came in."""

import uuid
from collections.abc import Callable, Hashable, Iterator, Mapping, Sequence
from dataclasses import dataclass, replace
from functools import cached_property, partial
from itertools import product
from typing import Any

import numpy as np
import xarray as xr

from hyperftir._arrays import Array, is_on_device, on_host, where_it_lives
from hyperftir._cleaning.surveys import Look
from hyperftir._cube.axes import DIMS
from hyperftir._cube.chunking import EvenlyChunked, evenly_chunked
from hyperftir._cube.opening import open_spectra
from hyperftir._cube.reader import Cube, CubeLike, indexer, open_cube
from hyperftir._model.grid import Place
from hyperftir._system.parallel import in_order, one_blas_thread

Spans = tuple[list[slice], list[slice]]
# From a tile that it may change, and its unflagged pixels, to planes on the same pixels
TileWork = Callable[[Array, Array], Array]
# Tiles whose results are held at once, in a survey of a Dask array
_SURVEYED = 256


def labelled_cube(given: CubeLike) -> Cube:
    """What is not in memory becomes a Dask array."""
    cube = open_cube(given)
    if cube.path:
        return replace(cube, dataset=open_spectra(cube.path))
    variable = cube.dataset.variables[cube.key]
    if variable.chunks is None and not (variable._in_memory or is_on_device(variable._data)):
        chunks = {dim: -1 if dim == "wavenumber" else 128 for dim in variable.dims}
        return replace(cube, dataset=cube.dataset.assign({cube.key: variable.chunk(chunks)}))
    return cube


def ascending(cube: Cube, variable: xr.Variable, dims: Sequence[str] = DIMS) -> Any:
    """The variable's array on `dims`, in the cube's order."""
    order = {dim: indexer(axis.positions) for dim, axis in zip(DIMS, cube.axes, strict=True)}
    part = variable.isel({dim: order.get(str(dim), 0) for dim in variable.dims})
    return part.set_dims([*(dim for dim in dims if dim not in part.dims), *part.dims]).transpose(*dims).data


def restored(cube: Cube, dims: Sequence[str], data: Any, attrs: Mapping[Any, Any]) -> xr.Variable:
    """The way back: each axis in the dataset's own order, and without those that it lacks."""
    own = cube.dataset.variables[cube.key].dims
    order = {
        dim: indexer(np.argsort(axis.positions)) if dim in own else 0 for dim, axis in zip(DIMS, cube.axes, strict=True)
    }
    part = xr.Variable(dims, data, attrs).isel({dim: order[dim] for dim in dims if dim in order})
    if "wavenumber" in dims and len(dims) == len(DIMS):
        part = part.set_dims([*(dim for dim in own if dim not in part.dims), *part.dims])
    part = part.transpose(..., *(dim for dim in own if dim in part.dims))
    return evenly_chunked(EvenlyChunked(part.dims, part.data, part.attrs))


def as_given(given: CubeLike, cube: Cube, dataset: xr.Dataset, beside: Sequence[Hashable] = ()) -> Any:
    """A DataArray gets the attributes, and the variables `beside` it as coordinates."""
    if not isinstance(given, xr.DataArray):
        return dataset
    array = dataset.set_coords(beside)[cube.key]
    return array.assign_attrs(dataset.attrs).rename(given.name)


@dataclass(frozen=True, eq=False)
class Tiled:
    """Lazy if the cube is. It is a `Survey`."""

    cube: Cube
    spans: Spans

    @cached_property
    def _arrays(self) -> tuple[Any, Any]:
        """The values, and which pixels are unflagged."""
        variables = self.cube.dataset.variables
        values = ascending(self.cube, variables[self.cube.key])
        flags = variables.get("pixel_flags")
        if flags is None or not set(flags.dims) <= set(variables[self.cube.key].dims) - {"wavenumber"}:
            wanted = np.ones((1, 1), bool)
        else:
            wanted = ascending(self.cube, flags == 0, DIMS[1:])
        if not self.is_lazy:
            return values, np.broadcast_to(on_host(xr.Variable(DIMS[1:], wanted).compute().data), values.shape[1:])
        import dask.array

        chunks = tuple(tuple(span.stop - span.start for span in along) for along in self.spans)
        return values.rechunk((-1, *chunks)), dask.array.broadcast_to(wanted, values.shape[1:]).rechunk(chunks)

    @property
    def is_lazy(self) -> bool:
        return self.cube.dataset.variables[self.cube.key].chunks is not None

    @property
    def dtype(self) -> np.dtype[Any]:
        return np.result_type(self.cube.dtype, np.float32)

    @property
    def places(self) -> list[Place]:
        return list(product(range(len(self.spans[0])), range(len(self.spans[1]))))

    def _in_memory(self, work: TileWork, places: Sequence[Place]) -> Iterator[Array]:
        values, wanted = self._arrays
        regions = ((self.spans[0][row], self.spans[1][column]) for row, column in places)
        return in_order(lambda at: _on_a_copy(work, self.dtype, values[:, *at], wanted[at]), regions)

    def __call__(self, purpose: str, look: Look, places: Sequence[Place]) -> Iterator[Array]:
        if not self.is_lazy:
            yield from self._in_memory(look, places)
            return
        import dask

        values, wanted = (array.to_delayed() for array in self._arrays)
        task = dask.delayed(partial(_on_a_copy, look, self.dtype), pure=False)
        for start in range(0, len(places), _SURVEYED):
            yield from dask.compute(*(task(values[0, *at], wanted[at]) for at in places[start : start + _SURVEYED]))

    def mapped(self, work: TileWork, planes: int) -> Any:
        """`work` on every tile, put together."""
        values, wanted = self._arrays
        if self.is_lazy:
            meta = np.empty_like(values._meta, self.dtype)
            # A name of its own spares Dask from hashing the loadings.
            how = {"chunks": ((planes,), *values.chunks[1:]), "meta": meta, "name": f"clean-{uuid.uuid4().hex}"}
            return values.map_blocks(partial(_on_a_copy, work, self.dtype), wanted, **how)
        out = np.empty_like(values, self.dtype, "C", shape=(planes, *values.shape[1:]))
        for (row, column), found in zip(self.places, self._in_memory(work, self.places), strict=True):
            out[:, self.spans[0][row], self.spans[1][column]] = found
        return out


def _on_a_copy(work: TileWork, dtype: np.dtype[Any], values: Any, wanted: Array) -> Array:
    with one_blas_thread(), where_it_lives(values):
        own = values.astype(dtype, order="C")
        if np.isinf(own).any():
            own = np.where(np.isinf(own), np.nan, own)
        return work(own, on_host(wanted))
