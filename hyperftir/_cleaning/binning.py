"""Means of n x n pixels, leaving out NaN. The last bins of an image hold what is left."""

from typing import Any

import numpy as np
from numpy.typing import DTypeLike

from hyperftir._arrays import Array, spans
from hyperftir._model.flags import BACKGROUND_SHIFT, Flag
from hyperftir._model.source import PixelMap

# A pixel with one of these is NaN, and so has no part in its bin.
_WITHOUT_DATA = int(Flag.NO_SIGNAL | Flag.ZEROS) * (1 + (1 << BACKGROUND_SHIFT))
_VALUES = 2**19


def combined(values: Array, n: int, how: np.ufunc) -> Array:
    """Each n x n values of the last two axes, combined into one by `how`."""
    for is_down in (True, False):
        parts = (values[..., at::n, :] if is_down else values[..., at::n] for at in range(n))
        total = next(parts).copy()
        for part in parts:
            same = total[..., : part.shape[-2], : part.shape[-1]]
            how(same, part, out=same)
        values = total
    return values


def binned(values: Array, n: int) -> Array:
    """The means of n x n pixels of (planes, rows, columns)."""
    dtype = np.result_type(values.dtype, np.float32)
    out = np.empty_like(values, dtype, "C", shape=(len(values), *(-(-size // n) for size in values.shape[1:])))
    full = combined(np.ones_like(values[:1], dtype), n, np.add)
    with np.errstate(all="ignore"):
        for planes in spans(0, len(values), max(1, _VALUES // max(1, values[0].size))):
            part = values[planes].astype(dtype, copy=False)
            sums = combined(part, n, np.add)
            counts = full
            if not np.isfinite(sums).all():
                known = np.isfinite(part)
                sums, counts = (combined(v, n, np.add) for v in (np.where(known, part, 0), known.astype(dtype)))
            out[planes] = sums / counts
    return out


def binned_map(name: str, image: Array, n: int) -> Array:
    """A map, binned. A bin has the flags of the pixels that have a part in it, or of all if none has."""
    if name != "pixel_flags":
        return binned(image[None], n)[0]  # type: ignore[no-any-return]
    flags = np.nan_to_num(image).astype(np.uint16)
    has_data = (flags & _WITHOUT_DATA) == 0
    some, every = (combined(part, n, np.bitwise_or) for part in (flags * has_data, flags))
    return np.where(combined(has_data, n, np.logical_or), some, every).astype(image.dtype)


def binned_centres(centres: Array, n: int) -> Array:
    """The centres of the bins along one axis. A last bin that is not full keeps its place on an even grid."""
    if len(centres) > 1:
        centres = np.append(centres, centres[-1] + (centres[-1] - centres[-2]) * np.arange(1, 1 + -len(centres) % n))
    return np.asarray(centres.reshape(-1, min(n, len(centres))).mean(axis=1))


def before_binning(rows: slice, columns: slice, n: int, image_shape: tuple[int, int]) -> tuple[slice, slice]:
    """The pixels of an image that make up these rows and columns of its bins."""
    height, width = image_shape
    return slice(rows.start * n, min(rows.stop * n, height)), slice(columns.start * n, min(columns.stop * n, width))


def binned_type(name: str, dtype: DTypeLike) -> np.dtype[Any]:
    """The type of a map once it is binned."""
    return np.dtype(dtype) if name == "pixel_flags" else np.result_type(dtype, np.float32)


def binned_pixel_map(name: str, image: PixelMap, n: int, image_shape: tuple[int, int]) -> PixelMap:
    """A map that is binned as it is read."""

    def read(rows: slice, columns: slice) -> Array:
        return binned_map(name, image.read(*before_binning(rows, columns, n, image_shape)), n)

    return PixelMap(binned_type(name, image.dtype).name, read)
