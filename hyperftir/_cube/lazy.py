"""A variable that is read, or worked out, only where it is indexed."""

from collections.abc import Callable, Mapping
from typing import Any

import numpy as np
import xarray as xr
from xarray.backends import BackendArray
from xarray.core import indexing

from hyperftir._arrays import Array


class _Blocks(BackendArray):
    def __init__(self, shape: tuple[int, ...], dtype: str, read: Callable[..., Array]) -> None:
        self.shape, self.dtype, self.read = shape, np.dtype(dtype), read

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
    """`read` takes a slice for each dimension, with its start and its stop and no step."""
    blocks = indexing.LazilyIndexedArray(_Blocks(tuple(sizes.values()), dtype, read))
    return xr.Variable(tuple(sizes), blocks, attrs, encoding)
