"""The `cpu` backend: lays out memory for the fused kernel and calls it."""

from functools import lru_cache

import numpy as np

from hyperftir._arrays import CACHE_LINE, Array, patches, scratch
from hyperftir._backends.blocks import Reference, Spectra, check_shapes
from hyperftir._backends.cpu import fft, kernel
from hyperftir._backends.cpu.centreburst import LAGS
from hyperftir._backends.cpu.compiled import kernel as compiled_kernel
from hyperftir._backends.cpu.simd import LANES
from hyperftir._recipe.plan import Plan

_QUANTITIES = {
    "single-beam": kernel.SINGLE_BEAM,
    "transmittance": kernel.TRANSMITTANCE,
    "absorbance": kernel.ABSORBANCE,
}
_STRIP_PIXELS = 128
# Bounds the staging and packing buffers for very long interferograms
_BUFFER_SAMPLES = 2**21


def run(plan: Plan, block: Array, reference: Reference, out: Spectra) -> None:
    check_shapes(plan, block, reference, out)
    block = block[plan.used]
    arrays = [block, reference.single_beam, reference.burst, *out]
    if block.shape[2] % LANES == 0 and all(a is None or _has_plain_rows(a) for a in arrays):
        _call(plan, block, reference, out)
        return
    for rows, columns in patches(out.zpd.shape, _pixels_that_fit(plan)):
        packed = _pack(block[:, rows, columns])
        flat = Spectra.empty(plan, packed.shape[1:])
        _call(plan, packed, reference.patch(rows, columns).map(_pack), flat)
        out.patch(rows, columns).fill(flat)


def _has_plain_rows(array: Array) -> bool:
    return array.dtype == np.float32 and array.flags.aligned and array.strides[-1] == array.itemsize


def _pixels_that_fit(plan: Plan) -> int:
    return max(1, _BUFFER_SAMPLES // max(plan.points, plan.bands) // LANES) * LANES


def _pack(part: Array) -> Array:
    """The pixels as one row, padded with dead ones to a whole number of groups."""
    pixels = part[0].size
    packed = np.zeros((len(part), 1, -(-pixels // LANES) * LANES), np.float32)
    packed[:, 0, :pixels] = part.reshape(len(part), pixels)
    return packed


@lru_cache(maxsize=8)
def _tables(length: int, first_bin: int, bands: int) -> tuple[Array, Array]:
    """The twiddles, and the list of kept bins that `kernel.single_beams` describes."""
    sizes = [length >> halvings for halvings in range(2, length.bit_length())]
    entries = []
    for bins in [*(fft.bin_at(length, size) for size in sizes), np.array([0, length // 2])]:
        places = np.flatnonzero((bins >= first_bin) & (bins < first_bin + bands))
        entries += [np.column_stack([places, bins[places] - first_bin]), np.array([[length, 0]])]
    return fft.twiddles(length), np.concatenate(entries).astype(np.intp).ravel()


def _view(array: Array | None) -> tuple[int, int, int]:
    if array is None:
        return 0, 0, 0
    return array.ctypes.data, array.strides[0] // array.itemsize, array.strides[1] // array.itemsize


def _call(plan: Plan, block: Array, reference: Reference, out: Spectra) -> None:
    twiddles, kept = _tables(plan.fft_length, plan.first_bin, plan.bands)
    image, burst = block.shape[1:], 2 * plan.burst_half_width + 1
    strip = min(_STRIP_PIXELS, _pixels_that_fit(plan))
    # An odd number of cache lines, so that the groups fall in different cache sets
    pitch = (max(plan.points, plan.bands) + 3) // 4 * 4 + 2
    fields = {
        "block": _view(block),
        "background": _view(reference.single_beam),
        "background_burst": _view(reference.burst),
        "values": _view(out.values),
        "zpd": _view(out.zpd[None]),
        "centreburst": _view(out.centreburst[None]),
        "rows": image[0],
        "columns": image[1],
        "strip": strip,
        "aligned": all(offset % CACHE_LINE == 0 for offset in (out.values.ctypes.data, *out.values.strides[:2])),
        "points": plan.points,
        "pitch": pitch,
        "centre": plan.centre,
        "length": plan.fft_length,
        "bands": plan.bands,
        "quantity": _QUANTITIES[plan.quantity],
        "mertz": plan.phase == "mertz",
        "follows_zpd": plan.follows_zpd,
        "reach": plan.reach,
        "burst_half_width": plan.burst_half_width,
        "quiet_centre": plan.quiet_centre,
        "phase_start": plan.phase_span.start,
        "phase_stop": plan.phase_span.stop,
        "window": plan.window[plan.margin :].ctypes.data,
        "phase_window": plan.phase_window[plan.margin :].ctypes.data,
        "twiddles": twiddles.ctypes.data,
        "kept": kept.ctypes.data,
    }
    vectors = {
        "staged": (strip // LANES + 1) * pitch,
        "scales": strip // LANES,
        "stretch": plan.points,
        "spectrum": plan.fft_length // 2,
        "phase": plan.fft_length // 2,
        "burst": burst,
        "padded_burst": burst + 2 * LAGS,
        "weights": 2 * plan.reach + 3,
        "shifts": 2 * plan.reach + 3,
    }
    starts = np.cumsum([0, *(count + count % 2 for count in vectors.values())])
    work = scratch("kernel", (int(starts[-1]), LANES))
    fields |= {name: work[start:].ctypes.data for name, start in zip(vectors, starts, strict=False)}
    compiled_kernel()(np.array([tuple(fields[name] for name in kernel.CALL.names or ())], kernel.CALL))
