"""A lane: one stream with its own buffers and FFT plans. One thread has it at a time, with its GPU current."""

import math
from collections.abc import Mapping
from typing import Any

import numpy as np
from numpy.typing import DTypeLike

from hyperftir._arrays import Array
from hyperftir._backends.cuda.fft import RealFFT

_PORTABLE = 1
_FFT_WORK = "device", "FFT work"
# ("pinned" or "device", a purpose) and its bytes, or ("plan", (length, count)) and 1
Sizes = Mapping[tuple[str, Any], int]


class Lane:
    """Its buffers only grow. They bypass CuPy's pools, which round sizes up and keep what is freed for each stream."""

    def __init__(self) -> None:
        import cupy

        self.stream = cupy.cuda.Stream(non_blocking=True)
        self.sizes: dict[tuple[str, Any], int] = {}
        self._held: dict[tuple[str, Any], Any] = {}

    def lacks(self, sizes: Sizes) -> Sizes:
        return {key: size for key, size in sizes.items() if self.sizes.get(key, 0) < size}

    def reserve(self, sizes: Sizes) -> None:
        import cupy

        for key, size in sizes.items():
            if not self.lacks({key: size}):
                continue
            self.sizes.pop(key, None)
            self._held.pop(key, None)
            if key[0] == "pinned":
                memory = cupy.cuda.PinnedMemoryPointer(cupy.cuda.PinnedMemory(size, _PORTABLE), 0)
                self._held[key] = np.frombuffer(memory, np.uint8, size)
            elif key[0] == "device":
                self._held[key] = cupy.cuda.MemoryPointer(cupy.cuda.Memory(size), 0)
            else:
                plan = RealFFT(key[1][0], key[1][1], self.stream.ptr)
                # The plans of one stream take turns, and so can share it.
                self.reserve({_FFT_WORK: max(1, plan.work_bytes)})
                self._held[key] = plan
            self.sizes[key] = size

    def keep_only(self, sizes: Sizes) -> None:
        for key in self.sizes.keys() - sizes.keys():
            del self.sizes[key], self._held[key]

    def pinned(self, purpose: str, shape: tuple[int, ...], dtype: DTypeLike = np.float32) -> Array:
        size = math.prod(shape) * np.dtype(dtype).itemsize
        self.reserve({("pinned", purpose): size})
        held: Array = self._held["pinned", purpose]
        return held[:size].view(dtype).reshape(shape)

    def is_pinned(self, array: Array) -> bool:
        return any(np.may_share_memory(array, held) for (kind, _), held in self._held.items() if kind == "pinned")

    def device(self, purpose: str, shape: tuple[int, ...], dtype: DTypeLike = np.float32) -> Any:
        import cupy

        # Kernels work on raw addresses, so this is the last place where too small a buffer can be caught.
        if math.prod(shape) * np.dtype(dtype).itemsize > self.sizes["device", purpose]:
            raise ValueError(f"The buffer for {purpose} has no room for {shape}.")
        return cupy.ndarray(shape, dtype, self._held["device", purpose])

    def rfft(self, length: int, count: int, source: str, target: str) -> Any:
        """(count, length / 2 + 1), on this lane's stream."""
        signals, spectra = self.device(source, (count, length)), self.device(target, (count, length // 2 + 1), "c8")
        self._held["plan", (length, count)](signals.data.ptr, spectra.data.ptr, self._held[_FFT_WORK].ptr)
        return spectra
