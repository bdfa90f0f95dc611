"""Which pixels and bands a fit may use. A block is (bands, pixels)."""

import numpy as np

from hyperftir._arrays import Array, on_host
from hyperftir._errors import HyperftirError

# Absorbance is 8 where the noise made the light negative. From here up it is a gap in the spectrum, and no value.
NO_LIGHT = 7.0
# A pixel with gaps in more of its bands is taken for opaque: noise about zero light is negative half the time.
MOST_MISSING = 0.25


def beside(values: Array, host: Array, dtype: object = None) -> Array:
    """A host array where `values` live, which may be a GPU. Always in C order, since BLAS rounds by the order."""
    return np.asarray(np.ascontiguousarray(host, dtype or values.dtype), like=values)  # type: ignore[call-overload]


def usable(block: Array, wanted: Array, tolerated: float = 0.0) -> tuple[Array, Array]:
    """Masks on the host: the bands that have data, and of the `wanted` pixels those that have them all.

    That is all but a `tolerated` share. If most pixels lack more, they are taken too.
    """
    if on_host(np.isfinite(block.sum(axis=0)))[wanted].all():
        return np.ones(len(block), bool), wanted
    known = on_host(np.isfinite(block))
    wanted = wanted & known.any(axis=0)
    bands = known[:, wanted].sum(axis=1) > MOST_MISSING * wanted.sum()
    missing = bands.sum() - known[bands].sum(axis=0)
    wanted &= missing <= MOST_MISSING * bands.sum()
    whole = wanted & (missing <= tolerated * bands.sum())
    return bands, whole if 2 * whole.sum() >= wanted.sum() else wanted


def with_gaps_filled(block: Array) -> Array:
    """The block with each NaN replaced by its band's mean."""
    known = np.isfinite(block)
    if known.all():
        return block
    means = np.where(known, block, 0).sum(axis=1) / np.maximum(known.sum(axis=1), 1)
    return np.where(known, block, means.astype(block.dtype)[:, None])


def mean_spectrum(block: Array, wanted: Array) -> Array:
    """The `wanted` pixels' mean, on the host. A noisy pixel counts for less, and a band without data is NaN."""
    bands, pixels = usable(block, wanted)
    mean = np.full(len(block), np.nan)
    if not pixels.any() or bands.sum() < 3:
        return mean
    if pixels is not wanted or not pixels.all():
        block = np.take(block, beside(block, np.flatnonzero(pixels), np.intp), axis=1)
        block = with_gaps_filled(block if bands.all() else block[beside(block, np.flatnonzero(bands), np.intp)])
    step = max(3, len(block) // 32)
    bends = block[0:-2:step] - 2 * block[1:-1:step] + block[2::step]
    roughness = on_host(np.abs(bends).mean(axis=0)).astype(np.float64)
    usual = max(2 * np.median(roughness), 1e-30)
    weights = 1 / np.maximum(roughness / usual, 1) ** 2
    mean[bands] = on_host(block @ beside(block, weights / weights.sum()))
    return mean


def check_quantity(name: str, variable: str, dtype: str, step: str) -> None:
    """A cube under a name of the user's own is taken for absorbance."""
    if variable == "phase" or dtype.startswith("complex") or (variable, step) == ("single_beam", "gas removal"):
        what = "complex spectra" if dtype.startswith("complex") else f"a {variable.replace('_', ' ')}"
        raise HyperftirError(f"{name}: {step} does not work on {what}. Use it on absorbance or transmittance.")
