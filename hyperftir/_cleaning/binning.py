"""Means of n x n pixels, leaving out NaN. The last bins of an image hold what is left."""

import numpy as np

from hyperftir._arrays import Array, spans
from hyperftir._model.flags import BACKGROUND_SHIFT, Flag

# A pixel with one of these is NaN, and so has no part in its bin.
_WITHOUT_DATA = int(Flag.NO_SIGNAL | Flag.ZEROS) * (1 + (1 << BACKGROUND_SHIFT))
_VALUES = 2**19


def combined(values: Array, n: int, how: np.ufunc) -> Array:
    """Over the last two axes."""
    for is_down in (True, False):
        parts = (values[..., at::n, :] if is_down else values[..., at::n] for at in range(n))
        total = next(parts).copy()
        for part in parts:
            same = total[..., : part.shape[-2], : part.shape[-1]]
            how(same, part, out=same)
        values = total
    return values


def binned(values: Array, n: int) -> Array:
    """Of (planes, rows, columns)."""
    dtype = np.result_type(values.dtype, np.float32)
    out = np.empty_like(values, dtype, "C", shape=(len(values), *(-(-size // n) for size in values.shape[1:])))
    full = combined(np.ones_like(values[:1], dtype), n, np.add)
    with np.errstate(all="ignore"):
        for planes in spans(0, len(values), max(1, _VALUES // max(1, values[0].size))):
            part = values[planes].astype(dtype, copy=False)
            sums, counts = combined(part, n, np.add), full
            if not np.isfinite(sums).all():
                known = np.isfinite(part)
                sums, counts = (combined(v, n, np.add) for v in (np.where(known, part, 0), known.astype(dtype)))
            out[planes] = sums / counts
    return out


def binned_map(name: str, image: Array, n: int) -> Array:
    """A bin has the flags of all pixels that have a part in it, or of all its pixels if none has."""
    if name != "pixel_flags":
        return binned(image[None], n)[0]  # type: ignore[no-any-return]
    flags = np.nan_to_num(image).astype(np.uint16)
    has_data = (flags & _WITHOUT_DATA) == 0
    some, every = (combined(part, n, np.bitwise_or) for part in (flags * has_data, flags))
    return np.where(combined(has_data, n, np.logical_or), some, every).astype(image.dtype)


def binned_centres(centres: Array, n: int) -> Array:
    """A last bin that is not full keeps its place on an even grid."""
    if len(centres) > 1:
        centres = np.append(centres, centres[-1] + (centres[-1] - centres[-2]) * np.arange(1, 1 + -len(centres) % n))
    return np.asarray(centres.reshape(-1, min(n, len(centres))).mean(axis=1))
