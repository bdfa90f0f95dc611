"""Pairing each pixel of a sample with its own pixel of a background, by their labels."""

from collections.abc import Hashable
from typing import NamedTuple

import numpy as np
import xarray as xr

from hyperftir._arrays import Array
from hyperftir._errors import HyperftirError
from hyperftir._model.acquisition import Acquisition
from hyperftir._model.labels import DETECTOR


class Aligned(NamedTuple):
    """`variable` has the sample's dimensions. Along each it has one value, or the sample's number, or `picks`.

    Those say which of its places each of the sample's takes, where it repeats as a detector does across a mosaic.
    """

    variable: xr.Variable
    picks: dict[Hashable, Array]


def _detector_positions(array: xr.DataArray, dim: str) -> Array | None:
    """As the coordinate of that name says, or else as the pixels' centres and the attributes do."""
    if DETECTOR[dim] in array.coords:
        return np.asarray(array[DETECTOR[dim]])
    acquisition = Acquisition.from_attrs(array.attrs)
    if acquisition is None or dim not in array.coords or array[dim].dtype.kind != "f":
        return None
    pixels = np.asarray(array[dim]) / acquisition.pixel_size - 0.5
    if not np.allclose(pixels, pixels.round(), rtol=0, atol=1e-3):
        return None
    return np.asarray(pixels.round().astype(np.intp) % acquisition.tile_shape["yx".index(dim)])


def _detector_picks(part: xr.DataArray, sample: xr.DataArray, dim: str) -> Array | None:
    """Where each of the sample's pixels is in a background that is one detector tile, or a piece of one."""
    wanted = _detector_positions(sample, dim)
    if dim not in part.dims or wanted is None:
        return None
    # A lone row or column that does not name its detector position stands for all.
    theirs = _detector_positions(part, dim) if part.sizes[dim] > 1 or DETECTOR[dim] in part.coords else None
    if theirs is None:
        if part.sizes[dim] != sample.attrs.get("tile_height" if dim == "y" else "tile_width"):
            return None
        theirs = np.argsort(np.argsort(part[dim].values, kind="stable"))
    if len(np.unique(theirs)) < len(theirs):
        return None
    if not np.isin(wanted, theirs).all():
        raise HyperftirError(
            f"The background lacks some of the sample's detector pixels along {dim}. Give the whole tile."
        )
    order = np.argsort(theirs)
    return np.asarray(order[np.searchsorted(theirs, wanted, sorter=order)])


def align(part: xr.DataArray, sample: xr.DataArray) -> Aligned:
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
    return Aligned(variable.set_dims((part.dims[0], *sample.dims[1:])), picks)
