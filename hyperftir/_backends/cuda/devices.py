"""The GPUs of this process, and what is kept on each."""

import threading
from collections.abc import Iterator
from contextlib import contextmanager
from dataclasses import replace
from typing import Any
from weakref import WeakKeyDictionary

import numpy as np

from hyperftir._arrays import Array
from hyperftir._backends.blocks import Reference
from hyperftir._backends.cuda.sources import KERNELS, OPTIONS, source
from hyperftir._recipe.plan import Plan

_lock = threading.RLock()
_devices: dict[int, "Device"] = {}
_usable: list[int] = []
_assigned: int | None = None


class Device:
    """Shared by all threads. Call its methods with the device current."""

    def __init__(self, number: int) -> None:
        import cupy

        self.number = number
        with cupy.cuda.Device(number):
            self.kernels = {
                name: cupy.RawModule(code=source(name), options=OPTIONS).get_function(name) for name in KERNELS
            }
        self.running = self.started = 0
        # The most pixels in a batch, once a larger one has not fitted
        self.batch_limit: int | None = None
        self._windows: WeakKeyDictionary[Plan, Any] = WeakKeyDictionary()

    def windows(self, plan: Plan) -> Any:
        with _lock:
            if plan not in self._windows:
                self._windows[plan] = _upload(np.stack([plan.window, plan.phase_window]))
            return self._windows[plan]

    def reference(self, reference: Reference) -> Reference:
        with _lock:
            if self.number not in reference.prepared:
                reference.prepared[self.number] = replace(reference, flags=None).map(_upload)
            resident: Reference = reference.prepared[self.number]
            return resident


def _upload(array: Array) -> Any:
    import cupy

    # Blocking, because other threads' streams will read it
    return cupy.asarray(np.ascontiguousarray(array, np.float32), blocking=True)


def restrict_to(index: int) -> None:
    """Use only one of the visible GPUs, as each worker of a cluster job does."""
    global _assigned
    _assigned = index


def candidates() -> list[int]:
    import cupy

    count = cupy.cuda.runtime.getDeviceCount()
    if not count:
        raise RuntimeError("no CUDA device is visible")
    return list(range(count)) if _assigned is None else [_assigned % count]


def set_usable(numbers: list[int]) -> None:
    _usable[:] = numbers


@contextmanager
def borrowed(number: int | None = None) -> Iterator[Device]:
    """Make a device current: the given one, or the least busy, taking turns among equals."""
    import cupy

    with _lock:
        numbers = (_usable or candidates()) if number is None else [number]
        for new in set(numbers) - set(_devices):
            _devices[new] = Device(new)
        device = min((_devices[n] for n in numbers), key=lambda d: (d.running, d.started))
        device.running, device.started = device.running + 1, device.started + 1
    try:
        with cupy.cuda.Device(device.number):
            yield device
    finally:
        with _lock:
            device.running -= 1
