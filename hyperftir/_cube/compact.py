"""The spectra of a compact cube, from its scores and loadings."""

from functools import partial

import numpy as np
import xarray as xr

from hyperftir._arrays import Array, on_host
from hyperftir._cube.lazy import lazy_variable
from hyperftir._model.labels import ATTRS, inherited_attrs
from hyperftir._system.parallel import one_blas_thread

# Bands that are rebuilt at a time, where a reader has the choice
_BANDS = 256


def with_spectra(dataset: xr.Dataset) -> xr.Dataset:
    """Any other dataset, and one that has its spectra already, is returned as it is."""
    if not {"scores", "loadings"} <= dataset.keys():
        return dataset
    scores, loadings = dataset.scores.variable, dataset.loadings.variable
    name = str(dataset.attrs.get("quantity", "spectrum")).replace("-", "_")
    if name in dataset or set(loadings.dims) != {"component", "wavenumber"} or "component" not in scores.dims:
        return dataset
    image = {dim: size for dim, size in scores.sizes.items() if dim != "component"}
    chunks = scores.encoding.get("preferred_chunks", {})
    encoding = {"preferred_chunks": {"wavenumber": _BANDS} | {dim: chunks[dim] for dim in image if dim in chunks}}
    encoding |= {key: scores.encoding[key] for key in ["shards"] if key in scores.encoding}
    read = partial(_rebuilt, scores, loadings.compute().transpose("wavenumber", "component").values)
    attrs = ATTRS.get(name, {}) | inherited_attrs(name, dataset.attrs)
    sizes = {"wavenumber": loadings.sizes["wavenumber"], **image}
    return dataset.assign({name: lazy_variable(sizes, "float32", read, attrs, encoding)})


def _rebuilt(scores: xr.Variable, loadings: Array, bands: slice, *image: slice) -> Array:
    dims = [dim for dim in scores.dims if dim != "component"]
    part = on_host(scores.isel(dict(zip(dims, image, strict=True))).compute().transpose("component", ...).data)
    with one_blas_thread():
        return np.asarray(np.tensordot(loadings[bands], part, 1), np.float32)
