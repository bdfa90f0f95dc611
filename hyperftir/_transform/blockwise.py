"""Transforming an xarray object block by block, with a background that broadcasts or repeats."""

import math
from collections.abc import Hashable
from dataclasses import replace
from functools import partial
from importlib import import_module
from typing import Any

import numpy as np
import xarray as xr

from hyperftir._arrays import Array, as_image, is_on_device, on_host, where_it_lives
from hyperftir._formats.datasets import TileReader, tile_readers
from hyperftir._keywords import GivenBackground
from hyperftir._model.labels import ATTRS, MAPS, inherited_attrs, storable
from hyperftir._model.options import TransformOptions
from hyperftir._model.raster import ALL
from hyperftir._model.results import SPECTRUM
from hyperftir._model.settings import Settings
from hyperftir._transform.backends.blocks import Reference, Transformed
from hyperftir._transform.backends.selection import choose, transform
from hyperftir._transform.checks.summary import BlockReview
from hyperftir._transform.checks.tiles import with_background
from hyperftir._transform.conversion import Conversion, Part, plan_conversion
from hyperftir._transform.corrected_arrays import corrected, spread_over
from hyperftir._transform.labelled import Aligned
from hyperftir._transform.plan import plan_for
from hyperftir._transform.reference import as_float32, make_reference
from hyperftir._transform.signals import Signal
from hyperftir._xarray.slicing import SlicedOnDemand

# For each dimension of a block: which places of the background it uses, or None for all of them
Picks = tuple[Array | None, ...]


def _reference_block(settings: Settings, backend: str, role: str, name: str, block: Array) -> Reference:
    with where_it_lives(block):
        reference = make_reference(settings, backend, role, name, as_image(block))
        return reference.map(lambda part: part.reshape(len(part), *block.shape[1:]))


def _of_a_file(make: partial[Reference], reader: TileReader) -> Reference:
    return make(reader.borrow(ALL))


def _fitted(reference: Reference, picks: Picks, shape: tuple[int, ...], backend: str) -> Reference:
    def fit(part: Array) -> Array:
        for axis, pick in enumerate(picks, 1):
            part = part if pick is None else part.take(pick, axis)
        return as_image(np.broadcast_to(part, (len(part), *shape)))

    some = next(part for part in (reference.single_beam, reference.phase) if part is not None)
    # The very same object, where it can be, so that a GPU keeps its copy
    if len(shape) == 2 and some.shape[1:] == shape and all(pick is None for pick in picks):
        return reference
    if backend != "cuda":
        return reference.map(fit)
    # A GPU gets the background as it is, and for each pixel its place in that.
    numbers = fit(np.arange(math.prod(some.shape[1:]), dtype=np.int32).reshape(1, *some.shape[1:]))[0]
    fitted = replace(
        reference, flags=None if reference.flags is None else fit(reference.flags), places=(numbers, numbers)
    )
    fitted.prepared = reference.prepared
    return fitted


def _spectra_block(
    settings: Settings, backend: str, review: BlockReview, picks: list[Picks], block: Array, *parts: Reference
) -> Transformed:
    shape = block.shape[1:]
    fitted = [_fitted(part, pick, shape, backend) for part, pick in zip(parts, picks, strict=True)]
    reference = fitted[0] if fitted else Reference()
    with where_it_lives(block):
        image = as_image(as_float32(block, settings))
        if len(fitted) == 2:  # the caller's phase is used as it is, and does not follow the background's ZPD
            reference = Reference(reference.single_beam, None, fitted[1].phase, reference.flags)
            if any(part.places for part in fitted):
                beam, phase = (part.places_of(image.shape[1:], slice(None), slice(None))[0] for part in fitted)
                reference.places = beam, phase
        spectra = transform(backend, plan_for(settings), image, reference)
        own = on_host(spectra.flags)
        flags = with_background(own, reference.flags).reshape(shape)
        if flags.size:
            review(plan_for(settings), None if is_on_device(image) else image, own, flags)
        if is_on_device(image):
            flags = import_module("cupy").asarray(flags)
        zpd, centreburst = (each.reshape(shape) for each in (spectra.zpd, spectra.centreburst))
        return Transformed(spectra.values.reshape(settings.bands, *shape), zpd, centreburst, flags)


def _name_if_whole(part: Part, sample: xr.DataArray) -> str:
    """Return a background's name only if one block holds all of it. A single chunk may be opaque, and is not judged."""
    assert part.aligned is not None
    variable, picks = part.aligned
    cut = [dim for dim, sizes in sample.chunksizes.items() if dim != "opd" and len(sizes) > 1]
    return part.signal.name if all(dim in picks or variable.sizes[dim] == 1 for dim in cut) else ""


def apply(conversion: Conversion, backend: str, sample: xr.DataArray, review: BlockReview) -> Transformed:
    """Transform the sample. The result is lazy if any input is."""
    settings = conversion.settings
    parts = [part for part in (conversion.background, conversion.stored_phase) if part]
    aligned = [part.aligned for part in parts if part.aligned]
    own = replace(settings, phase="mertz") if len(parts) == 2 else settings
    makers = [partial(_reference_block, own, backend, part.role, _name_if_whole(part, sample)) for part in parts]
    if sample.chunks is not None or any(variable.chunks is not None for variable, _ in aligned):
        return _lazy(settings, backend, review, sample, aligned, makers)
    references = [make(variable.data) for make, (variable, _) in zip(makers, aligned, strict=True)]
    picks = [tuple(pick.get(dim) for dim in sample.dims[1:]) for _, pick in aligned]
    return _spectra_block(settings, backend, review, picks, sample.data, *references)


def _lazy(
    settings: Settings,
    backend: str,
    review: BlockReview,
    sample: xr.DataArray,
    aligned: list[Aligned],
    makers: list[partial[Reference]],
) -> Transformed:
    """One task for each block of the background, and one for each block of the sample."""
    from dask.base import tokenize
    from dask.delayed import Delayed
    from dask.highlevelgraph import HighLevelGraph
    from dask.task_spec import Task, TaskRef

    from hyperftir._xarray.on_demand import Maker, OnDemandArrays

    dims = sample.dims[1:]
    data = (
        sample.chunk(dict.fromkeys(dims, "auto") | {"opd": -1}) if sample.chunks is None else sample.chunk(opd=-1)
    ).data
    arrays = []
    for variable, picks in aligned:
        shared = [dim in picks or variable.sizes[dim] == 1 for dim in dims]
        chunks = [-1 if whole else sizes for whole, sizes in zip(shared, data.chunks[1:], strict=True)]
        arrays.append(variable.chunk(dict(zip(variable.dims, [-1, *chunks], strict=True))).data)
    token = tokenize(
        repr(settings),
        backend,
        data,
        arrays,
        [picks for _, picks in aligned],
        [m.args[2:] for m in makers],
        repr(review),
    )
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
    blocks: dict[tuple[int, ...], Maker] = {}
    # A tile's file is read by the task that transforms it, which spares a copy in new memory.
    readers, *of_backgrounds = map(tile_readers, (data, *arrays))
    for index in np.ndindex(*data.numblocks[1:]):
        keys = []
        for number, (array, make, own_readers) in enumerate(zip(arrays, makers, of_backgrounds, strict=True)):
            theirs = [i if count > 1 else 0 for i, count in zip(index, array.numblocks[1:], strict=True)]
            keys.append((f"background-{token}", number, *theirs))
            reader = own_readers.get(tuple(theirs))
            call = (partial(_of_a_file, make, reader),) if reader else (make, TaskRef((array.name, 0, *theirs)))
            tasks[keys[-1]] = Task(keys[-1], *call)
        run = partial(_bands_of_block, settings, backend, review, [picks_for(index, *part) for part in aligned])
        blocks[index] = (
            (partial(run, readers[index]), keys) if readers else (partial(run, None), [(data.name, 0, *index), *keys])
        )
    graph = HighLevelGraph.from_collections(f"background-{token}", tasks, arrays)
    inputs = [data, Delayed(f"background-{token}", graph)]
    made = OnDemandArrays(f"transform-{token}", settings.bands, data.chunks[1:], blocks, data._meta, inputs)
    return Transformed(made.spectra(settings.dtype), *(made.map(name, dtype) for name, dtype in MAPS.items()))


def _bands_of_block(
    settings: Settings,
    backend: str,
    review: BlockReview,
    picks: list[Picks],
    reader: TileReader | None,
    bands: slice,
    *inputs: Any,
) -> dict[str, Array]:
    """Some bands of a block, and its maps. The `inputs` are the block, unless it has a `reader`, and the references."""
    bands = bands if bands.stop > bands.start else slice(0, 1)
    block = reader.borrow(plan_for(settings).used) if reader else inputs[0]
    parts = list(inputs if reader else inputs[1:])
    if bands.stop - bands.start < settings.bands:
        parts = [part.of_bands(bands) for part in parts]
    made = _spectra_block(settings.with_bands(bands), backend, review, picks, block, *parts)
    return dict(zip((SPECTRUM, *MAPS), made, strict=True))


def spectra_from(
    sample: Signal, background: GivenBackground, options: TransformOptions, stored_phase: Signal | None = None
) -> xr.Dataset:
    conversion = plan_conversion(sample, background, options, stored_phase)
    settings = conversion.settings
    array = sample.as_array()
    on_device = is_on_device(getattr(array.data, "_meta", array.data))
    backend = choose("cuda" if on_device and options.backend == "auto" else options.backend, plan_for(settings))
    attrs = {key: value for key, value in sample.attrs.items() if key not in ("long_name", "units")}
    attrs = storable(attrs | replace(conversion, backend=backend).attrs())

    review = BlockReview(
        sample.name,
        attrs["background"],
        is_whole=math.prod(map(len, (array.chunks or ())[1:])) == 1,
        of_agilent=sample.acquisition is not None,
        seeks_sweeps=options.sweeps == "auto",
    )
    corrections = conversion.corrections
    corrected_values, repairs = corrected(corrections, array) if corrections else (array, None)
    values, *maps = apply(conversion, backend, corrected_values, review)
    if repairs is not None:
        maps[-1] = maps[-1] | repairs
    dims = array.dims[1:]
    own = ATTRS[settings.variable] | inherited_attrs(settings.variable, attrs)
    kind = SlicedOnDemand if hasattr(values, "dask") else xr.Variable
    variables: dict[str, Any] = {settings.variable: kind(("wavenumber", *dims), values, own)}
    variables |= {name: (dims, image, ATTRS[name]) for name, image in zip(MAPS, maps, strict=True)}
    if corrections.nonlinearity:
        variables["nonlinearity"] = dims, spread_over(corrections, maps[-1]), ATTRS["nonlinearity"]
    coords = {name: coord.variable for name, coord in array.coords.items() if "opd" not in coord.dims}
    coords["wavenumber"] = xr.Variable("wavenumber", settings.wavenumbers, ATTRS["wavenumber"])
    return xr.Dataset(variables, coords, attrs)
