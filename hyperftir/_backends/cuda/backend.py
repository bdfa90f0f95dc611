"""The `cuda` backend: cuts a block into batches, and keeps copying and computing overlapped."""

import math
import threading
from collections.abc import Iterator
from itertools import cycle

import numpy as np
from numpy.typing import DTypeLike

from hyperftir._arrays import Array, is_on_device, patches
from hyperftir._backends.blocks import Reference, Spectra, check_shapes
from hyperftir._backends.cuda.devices import Device, borrowed
from hyperftir._backends.cuda.launch import bytes_per_pixel, transform_batch
from hyperftir._errors import HyperftirError
from hyperftir._recipe.plan import Plan

# Two batches of this size make up a strip, so that one is copied while the other is computed.
_MOST_PIXELS = 2048
_CUDA_OUT_OF_MEMORY = _CUFFT_ALLOC_FAILED = 2
_this_thread = threading.local()


class _Slot:
    """A stream and its pinned buffers. Each thread has two for each device, and uses them in turn."""

    def __init__(self) -> None:
        import cupy

        self.stream = cupy.cuda.Stream(non_blocking=True)
        self._pinned: dict[str, Array] = {}
        # Where the results go, where they will arrive, and the device arrays that must live until then
        self.pending: tuple[Spectra, Spectra, object] | None = None

    def pinned(self, purpose: str, shape: tuple[int, ...], dtype: DTypeLike = np.float32) -> Array:
        import cupyx

        size = math.prod(shape) * np.dtype(dtype).itemsize // 4
        if purpose not in self._pinned or self._pinned[purpose].size < size:
            self._pinned[purpose] = cupyx.empty_pinned(size, np.float32)
        return self._pinned[purpose][:size].view(dtype).reshape(shape)

    def drain(self) -> None:
        self.stream.synchronize()
        pending, self.pending = self.pending, None
        if pending:
            pending[0].fill(pending[1])


def run(plan: Plan, block: Array, reference: Reference, out: Spectra) -> None:
    run_on(block.device.id if is_on_device(block) else None, plan, block, reference, out)  # type: ignore[attr-defined]


def run_on(number: int | None, plan: Plan, block: Array, reference: Reference, out: Spectra) -> None:
    import cupy

    check_shapes(plan, block, reference, out)
    with borrowed(number) as device:
        pixels = min(_batch_pixels(device, plan), out.zpd.size)
        while True:
            try:
                work = _run_resident if is_on_device(block) else _run_streamed
                return work(device, plan, block[plan.used], device.reference(reference), out, pixels)
            except Exception as error:
                if not _is_out_of_memory(error):
                    raise
                if pixels == 1:
                    raise HyperftirError(
                        f"GPU {device.number} has too little free memory for the background and one pixel. "
                        "Close other programs that use it, or use --backend cpu."
                    ) from error
            device.batch_limit = pixels = pixels // 2
            cupy.fft.config.get_plan_cache().clear()
            cupy.get_default_memory_pool().free_all_blocks()


def _is_out_of_memory(error: Exception) -> bool:
    return (
        isinstance(error, MemoryError)
        or getattr(error, "status", None) == _CUDA_OUT_OF_MEMORY
        or getattr(error, "result", None) == _CUFFT_ALLOC_FAILED
    )


def _batch_pixels(device: Device, plan: Plan) -> int:
    """A power of two, since cuFFT makes a new plan for every batch size."""
    import cupy

    free = cupy.cuda.Device(device.number).mem_info[0] + cupy.get_default_memory_pool().free_bytes()
    # Two batches for each thread, within half of what is free
    fitting = max(1, free // (4 * device.running * bytes_per_pixel(plan)))
    return min(1 << (int(fitting).bit_length() - 1), device.batch_limit or _MOST_PIXELS)


def _batches(block: Array, out: Spectra, pixels: int) -> Iterator[tuple[Array, Spectra, int]]:
    """Each batch's input, its output, and the number of its first pixel."""
    for rows, columns in patches(out.zpd.shape, pixels):
        yield block[:, rows, columns], out.patch(rows, columns), rows.start * block.shape[2] + columns.start


def _run_resident(device: Device, plan: Plan, block: Array, resident: Reference, out: Spectra, pixels: int) -> None:
    """The caller's arrays are on the device, so the work goes on the caller's stream."""
    import cupy

    for part, target, first in _batches(block, out, pixels):
        batch = cupy.ascontiguousarray(part).reshape(plan.points, -1)
        values, maps = transform_batch(device, plan, batch, resident, first)
        target.fill(Spectra(values, maps[0], maps[1], maps[3]))
    cupy.cuda.get_current_stream().synchronize()


def _run_streamed(device: Device, plan: Plan, block: Array, resident: Reference, out: Spectra, pixels: int) -> None:
    import cupy

    held: dict[Device, tuple[_Slot, _Slot]] = vars(_this_thread).setdefault("slots", {})
    if device not in held:
        held[device] = _Slot(), _Slot()
    computed = None
    try:
        for slot, (part, target, first) in zip(cycle(held[device]), _batches(block, out, pixels)):
            slot.drain()
            staged = slot.pinned("input", part.shape)
            staged[...] = part
            with slot.stream:
                batch = cupy.empty((plan.points, target.zpd.size), np.float32)
                batch.set(staged.reshape(batch.shape))
                # A thread's two streams share one cuFFT plan and its work area, so only their copies may overlap.
                if computed is not None:
                    slot.stream.wait_event(computed)
                values, maps = transform_batch(device, plan, batch, resident, first)
                computed = slot.stream.record()
                host_values = values.get(out=slot.pinned("values", values.shape, values.dtype), blocking=False)
                host_maps = maps.get(out=slot.pinned("maps", maps.shape), blocking=False)
            slot.pending = target, Spectra(host_values, host_maps[0], host_maps[1], host_maps[3]), (batch, values, maps)
    finally:
        for slot in held[device]:
            slot.drain()
