"""Variables whose slices Zarr can store.

A slice that starts inside a tile has a short first chunk. Zarr wants even chunks, and no encoding makes
``to_zarr`` even them out, so these variables do it when they are sliced.
"""

from typing import Any, Self, TypeVar

import xarray as xr

V = TypeVar("V", bound=xr.Variable)


class EvenlyChunked(xr.Variable):
    __slots__ = ()

    def __getitem__(self, key: Any) -> Self:
        return evenly_chunked(super().__getitem__(key))


def evenly_chunked(variable: V) -> V:
    if variable.chunks and variable.size:
        return variable.chunk({dim: max(sizes) for dim, sizes in variable.chunksizes.items()})
    return variable
