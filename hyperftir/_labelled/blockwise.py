"""Running a recipe over the blocks of an array, with a background that broadcasts or repeats."""

import math
from collections.abc import Hashable
from dataclasses import dataclass, replace
from functools import partial
from operator import getitem
from typing import Any

import numpy as np
import xarray as xr

from hyperftir._arrays import Array
from hyperftir._backends.blocks import Reference, Spectra, on_host
from hyperftir._backends.selection import transform
from hyperftir._background import make_reference
from hyperftir._errors import HyperftirError
from hyperftir._labelled.datasets import DETECTOR
from hyperftir._recipe.plan import plan_for
from hyperftir._recipe.recipe import Recipe

# For each dimension of a block: which places of the background it uses, or None for all of them
Picks = tuple[Array | None, ...]


@dataclass(frozen=True)
class Part:
    """An array that gives some of the Reference: its `single_beam`, its `phase`, or all from `interferogram`."""

    role: str
    array: xr.DataArray


def _as_image(block: Array) -> Array:
    """(n, ...) as (n, rows, columns)."""
    return block.reshape(len(block), math.prod(block.shape[1:-1]), math.prod(block.shape[1:][-1:]))


def _as_float32(block: Array, recipe: Recipe) -> Array:
    """Wider types lose their offset first, which would otherwise take most of float32's digits."""
    if block.dtype == np.float32:
        return block
    wide, first = block.astype(np.float64), plan_for(recipe).start
    with np.errstate(all="ignore"):
        return (wide - wide[first : first + 1]).astype(np.float32)


def _reference_block(recipe: Recipe, backend: str, role: str, block: Array) -> Reference:
    block = on_host(block)
    if role != "interferogram":
        return Reference(**{role: block.astype(np.float32, copy=False)})
    reference = make_reference(recipe, backend, _as_image(_as_float32(block, recipe)))
    return reference.map(lambda part: part.reshape(len(part), *block.shape[1:]))


def _fitted(reference: Reference, picks: Picks, shape: tuple[int, ...]) -> Reference:
    def fit(part: Array) -> Array:
        for axis, pick in enumerate(picks, 1):
            part = part if pick is None else part.take(pick, axis)
        return _as_image(np.broadcast_to(part, (len(part), *shape)))

    some = next(part for part in (reference.single_beam, reference.phase) if part is not None)
    # The very same object, where it can be, so that a GPU keeps its copy
    fits = len(shape) == 2 and some.shape[1:] == shape and all(pick is None for pick in picks)
    return reference if fits else reference.map(fit)


def _spectra_block(recipe: Recipe, backend: str, picks: list[Picks], block: Array, *parts: Reference) -> Spectra:
    shape = block.shape[1:]
    fitted = [_fitted(part, pick, shape) for part, pick in zip(parts, picks, strict=True)]
    reference = fitted[0] if fitted else Reference()
    if len(fitted) == 2:  # the caller's phase is used as it is, and does not follow the background's ZPD
        reference = Reference(reference.single_beam, None, fitted[1].phase)
    spectra = transform(backend, plan_for(recipe), _as_image(_as_float32(block, recipe)), reference)
    return Spectra(
        spectra.values.reshape(recipe.bands, *shape),
        spectra.zpd.reshape(shape),
        spectra.centreburst.reshape(shape),
    )


def _detector_picks(part: xr.DataArray, sample: xr.DataArray, dim: str) -> Array | None:
    """Where each of the sample's pixels is in a background that is one detector tile, or a piece of one."""
    label = DETECTOR[dim]
    if dim not in part.dims or label not in sample.coords:
        return None
    wanted = sample[label].values
    if label in part.coords:
        theirs = part[label].values
    elif part.sizes[dim] == sample.attrs.get("tile_height" if dim == "y" else "tile_width"):
        theirs = np.arange(part.sizes[dim])
    else:
        return None
    if len(np.unique(theirs)) < len(theirs):
        return None
    if not np.isin(wanted, theirs).all():
        raise HyperftirError(
            f"The background lacks some of the sample's detector pixels along {dim}. Give the whole tile."
        )
    order = np.argsort(theirs)
    return np.asarray(order[np.searchsorted(theirs, wanted, sorter=order)])


def _align(part: xr.DataArray, sample: xr.DataArray) -> tuple[xr.Variable, dict[Hashable, Array]]:
    """The part on the sample's dimensions, and the picks along those in which it repeats."""
    picks: dict[Hashable, Array] = {}
    dim: Hashable
    for dim in DETECTOR:
        pick = _detector_picks(part, sample, dim)
        if pick is not None and dim in sample.dims:
            picks[dim] = pick
        elif pick is not None and pick.ndim == 0:
            part = part.isel({dim: pick})
    for dim in part.dims[1:]:
        if dim in picks or part.sizes[dim] == 1:
            continue
        if part.sizes[dim] != sample.sizes.get(dim):
            raise HyperftirError(
                f"The background does not broadcast: it has {part.sizes[dim]} values along {dim}, and the sample "
                f"{sample.sizes.get(dim, 'none')}. Select or average along {dim} first."
            )
        if dim in part.indexes and dim in sample.indexes and not part.indexes[dim].equals(sample.indexes[dim]):
            raise HyperftirError(
                f"The background's {dim} coordinate differs from the sample's. To pair them by position, "
                f"use background.drop_vars({dim!r})."
            )
    variable = part.variable.squeeze([dim for dim in part.dims[1:] if dim not in sample.dims])
    return variable.set_dims((part.dims[0], *sample.dims[1:])), picks


def apply(recipe: Recipe, backend: str, sample: xr.DataArray, parts: list[Part]) -> Spectra:
    """Lazy if any input is. With two parts, the second is the caller's stored phase."""
    aligned = [_align(part.array, sample) for part in parts]
    own = replace(recipe, phase="mertz") if len(parts) == 2 else recipe
    makers = [partial(_reference_block, own, backend, part.role) for part in parts]
    if sample.chunks is not None or any(variable.chunks is not None for variable, _ in aligned):
        return _lazy(recipe, backend, sample, aligned, makers)
    references = [make(variable.data) for make, (variable, _) in zip(makers, aligned, strict=True)]
    picks = [tuple(pick.get(dim) for dim in sample.dims[1:]) for _, pick in aligned]
    return _spectra_block(recipe, backend, picks, sample.data, *references)


def _lazy(
    recipe: Recipe,
    backend: str,
    sample: xr.DataArray,
    aligned: list[tuple[xr.Variable, dict[Hashable, Array]]],
    makers: list[partial[Reference]],
) -> Spectra:
    """One task for each block of the background, and one for each block of the sample."""
    import dask.array as da
    from dask.base import tokenize
    from dask.highlevelgraph import HighLevelGraph

    dims = sample.dims[1:]
    data = (
        sample.chunk(dict.fromkeys(dims, "auto") | {"opd": -1}) if sample.chunks is None else sample.chunk(opd=-1)
    ).data
    arrays = []
    for variable, picks in aligned:
        shared = [dim in picks or variable.sizes[dim] == 1 for dim in dims]
        chunks = [-1 if whole else sizes for whole, sizes in zip(shared, data.chunks[1:], strict=True)]
        arrays.append(variable.chunk(dict(zip(variable.dims, [-1, *chunks], strict=True))).data)
    token = tokenize(repr(recipe), backend, data, arrays, [picks for _, picks in aligned], [m.args[-1] for m in makers])
    edges = [np.cumsum((0, *sizes)) for sizes in data.chunks[1:]]

    def picks_for(index: tuple[int, ...], variable: xr.Variable, picks: dict[Hashable, Array]) -> Picks:
        found = [
            picks[dim][e[i] : e[i + 1]] if dim in picks else None for dim, e, i in zip(dims, edges, index, strict=True)
        ]
        sizes = variable.shape[1:]
        return tuple(
            None if pick is None or np.array_equal(pick, np.arange(n)) else pick
            for pick, n in zip(found, sizes, strict=True)
        )

    tasks: dict[Any, Any] = {}
    blocks = list(np.ndindex(*data.numblocks[1:]))
    for index in blocks:
        keys = []
        for number, (array, make) in enumerate(zip(arrays, makers, strict=True)):
            theirs = [i if count > 1 else 0 for i, count in zip(index, array.numblocks[1:], strict=True)]
            keys.append((f"background-{token}", number, *theirs))
            tasks[keys[-1]] = (make, (array.name, 0, *theirs))
        run = partial(_spectra_block, recipe, backend, [picks_for(index, *part) for part in aligned])
        tasks[f"transform-{token}", 0, *index] = (run, (data.name, 0, *index), *keys)
    graph = HighLevelGraph.from_collections(f"transform-{token}", tasks, [data, *arrays])

    def output(field: int, bands: tuple[int, ...], dtype: Any) -> Any:
        name, lead = f"{Spectra._fields[field]}-{token}", (0,) * len(bands)
        layer: dict[Any, Any] = {
            (name, *lead, *index): (getitem, (f"transform-{token}", 0, *index), field) for index in blocks
        }
        layers = HighLevelGraph({**graph.layers, name: layer}, {**graph.dependencies, name: {f"transform-{token}"}})
        return da.Array(layers, name, (*((n,) for n in bands), *data.chunks[1:]), dtype=dtype, meta=data._meta)

    return Spectra(output(0, (recipe.bands,), recipe.dtype), output(1, (), np.float32), output(2, (), np.float32))
