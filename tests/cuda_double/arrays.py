"""Device arrays between guard bands."""

import itertools
import operator
from functools import partial
from types import SimpleNamespace

import numpy as np
from numpy.lib.mixins import NDArrayOperatorsMixin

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


# What CuPy offers through NumPy's dispatch, as far as the cleaning steps need it
FUNCTIONS = {np.asarray, np.concatenate, np.empty_like, np.flatnonzero, np.linalg.solve, np.nan_to_num, np.ones_like}
FUNCTIONS |= {np.take, np.where, np.clip, np.transpose, np.broadcast_to, np.result_type, np.moveaxis}
METHODS = {"all", "any", "astype", "copy", "max", "mean", "min", "ravel", "sum", "swapaxes", "transpose"}


class DeviceArray(NDArrayOperatorsMixin):
    """Not a NumPy array, and like CuPy's it refuses to become one unasked. Its copies are queued."""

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

    def __bool__(self):
        return bool(self.get())

    def _compute(self, function, *args, **kwargs):
        """At once. Like CuPy, it refuses an array that is on the host."""

        def bare(value):
            assert not (isinstance(value, np.ndarray) and value.ndim), "a host array met a device array"
            if isinstance(value, tuple | list):
                return type(value)(map(bare, value))
            return value.values if isinstance(value, DeviceArray) else value

        self.machine.current_stream().synchronize()
        result = function(*bare(args), **{key: bare(value) for key, value in kwargs.items()})
        return DeviceArray(self.memory, np.asarray(result)) if isinstance(result, np.ndarray | np.generic) else result

    def __array_function__(self, function, types, args, kwargs):
        if function is np.asarray:  # with like=
            return self.machine.asarray(*args, blocking=True)
        return self._compute(function, *args, **kwargs) if function in FUNCTIONS else NotImplemented

    def __array_ufunc__(self, ufunc, method, *args, **kwargs):
        return self._compute(ufunc, *args, **kwargs) if method == "__call__" else NotImplemented

    def __getattr__(self, name):
        if name == "T":
            return self.transpose()
        if name not in METHODS:
            raise AttributeError(name)
        return partial(self._compute, getattr(np.ndarray, name), self)

    def __getitem__(self, index):
        if _is_fancy(index):
            return self._compute(operator.getitem, self, index)
        return DeviceArray(self.memory, self.values[index], is_view=True)

    def __setitem__(self, index, other):
        if _is_fancy(index) or not isinstance(other, DeviceArray):
            self._compute(operator.setitem, self, index, other)
        else:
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


def _is_fancy(index):
    return any(isinstance(part, DeviceArray | np.ndarray) for part in (index if isinstance(index, tuple) else [index]))
