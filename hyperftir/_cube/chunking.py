"""Variables whose slices Zarr can store.

A slice that starts inside a tile has a short first chunk. Zarr wants even chunks, and no encoding makes
``to_zarr`` even them out, so these variables do it when they are sliced.
"""

from typing import Any, Self

import xarray as xr


class EvenlyChunked(xr.Variable):
    __slots__ = ()

    def __getitem__(self, key: Any) -> Self:
        part = super().__getitem__(key)
        if part.chunks and part.size:
            return part.chunk({dim: max(sizes) for dim, sizes in part.chunksizes.items()})
        return part
