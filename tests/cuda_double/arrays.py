"""Device arrays between guard bands."""

import itertools
from types import SimpleNamespace

import numpy as np

GUARD = 4096
# A NaN, so that reading a guard band or memory that was never written spoils the result
POISON = 0x7FC0DEAD
_serials = itertools.count()


class Allocation:
    def __init__(self, machine, size):
        self.words = np.full(2 * GUARD + -(-size // 4), POISON, np.uint32)
        # A NaN of its own, since arithmetic carries a NaN's bits from one array into another's guard band
        self.words[:GUARD] = self.words[-GUARD:] = self.mark = 0x7FD00000 + next(_serials) % 2**20
        self.machine, self.device, self.size = machine, machine.current_device(), size

    def view(self, shape, dtype):
        return self.words[GUARD:-GUARD].view(np.uint8)[: self.size].view(dtype).reshape(shape)

    def check(self):
        assert (self.words[:GUARD] == self.mark).all() and (self.words[-GUARD:] == self.mark).all(), (
            "wrote out of bounds"
        )


class DeviceArray:
    """Not a NumPy array, and like CuPy's it refuses to become one unasked. Its operations are queued."""

    __cuda_array_interface__ = None

    def __init__(self, memory, values, is_view=False):
        self.memory, self.values, self.is_view = memory, values, is_view
        self.shape, self.dtype, self.size, self.ndim = values.shape, values.dtype, values.size, values.ndim
        self.flags = SimpleNamespace(c_contiguous=values.flags.c_contiguous)
        self.machine = memory.machine

    @property
    def device(self):
        return self.machine.Device(self.memory.device)

    def __len__(self):
        return len(self.values)

    def __array__(self, *args, **kwargs):
        raise TypeError("Implicit conversion to a NumPy array is not allowed.")

    def __array_function__(self, *args):
        return NotImplemented

    def __array_ufunc__(self, *args, **kwargs):
        return NotImplemented

    def __getitem__(self, index):
        return DeviceArray(self.memory, self.values[index], is_view=True)

    def __setitem__(self, index, other):
        assert isinstance(other, DeviceArray), "a host array was assigned to a device array"
        self.machine.enqueue(lambda: self.values.__setitem__(index, other.values), self, other)

    def reshape(self, *shape):
        reshaped = self.values.reshape(*shape)
        if not np.may_share_memory(reshaped, self.values):
            return self.machine.ascontiguousarray(self).reshape(*shape)
        return DeviceArray(self.memory, reshaped, is_view=True)

    def set(self, host):
        assert (host.shape, host.dtype) == (self.shape, self.dtype) and self.flags.c_contiguous
        assert self.machine.is_pinned(host), "an asynchronous copy needs pinned memory"
        self.machine.enqueue(lambda: np.copyto(self.values, host), self)

    def get(self, out=None, blocking=True):
        assert blocking or self.machine.is_pinned(out), "an asynchronous copy needs pinned memory"
        out = np.empty(self.shape, self.dtype) if out is None else out
        assert (out.shape, out.dtype) == (self.shape, self.dtype)
        self.machine.downloads += 1
        self.machine.enqueue(lambda: np.copyto(out, self.values), self)
        if blocking:
            self.machine.current_stream().synchronize()
        return out
