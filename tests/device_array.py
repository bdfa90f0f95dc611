"""An array that behaves as CuPy's does towards the host. CuPy's own arithmetic cannot run without a GPU."""

import operator
import sys
from functools import cache, partial
from types import SimpleNamespace

import numpy as np
from numpy.lib.mixins import NDArrayOperatorsMixin

METHODS = {"all", "any", "astype", "copy", "max", "mean", "min", "ravel", "reshape", "sum", "swapaxes", "transpose"}
# CuPy has these, but they need cuBLAS, cuSOLVER or a kernel's result.
_BEYOND_THE_HOST_RUNTIME = np.matmul, np.linalg.solve, np.linalg.svd, np.flatnonzero


def pretend_cupy(monkeypatch):
    runtime = SimpleNamespace(getDevice=lambda: 0, setDevice=lambda _: None)
    cuda = SimpleNamespace(runtime=runtime, driver=SimpleNamespace(ctxGetCurrent=lambda: 1))
    monkeypatch.setitem(sys.modules, "cupy", SimpleNamespace(cuda=cuda, ndarray=DeviceArray, __spec__=None))


def rehearse_on_cupy(monkeypatch):
    """Make each kind of call on real CuPy too, where it must give the same shape and type. Returns the kinds."""
    import cupy

    compute, kinds = _compute, set()

    def mapped(change, value):
        if isinstance(value, tuple | list):
            return type(value)(mapped(change, each) for each in value)
        return change(value)

    def kind_of(value):
        return (value.ndim, value.dtype) if isinstance(value, DeviceArray) else type(value)

    def uploaded(value):
        return cupy.asarray(value.held) if isinstance(value, DeviceArray) else value

    def both(function, *args, **kwargs):
        result, kind = compute(function, *args, **kwargs), repr((function, mapped(kind_of, args), [*kwargs]))
        if kind not in kinds and function not in _BEYOND_THE_HOST_RUNTIME:
            kinds.add(kind)
            found = function(*mapped(uploaded, args), **{key: mapped(uploaded, each) for key, each in kwargs.items()})
            if isinstance(result, DeviceArray):
                assert (type(found), found.shape, found.dtype) == (cupy.ndarray, result.shape, result.dtype), kind
        return result

    monkeypatch.setitem(globals(), "_compute", both)
    return kinds


@cache
def _method(name):
    return lambda array, *args, **kwargs: getattr(array, name)(*args, **kwargs)


def _zeros_beside(array, *args, **kwargs):
    return np.zeros(*args, **kwargs, like=array)


def _compute(function, *args, **kwargs):
    def bare(value):
        assert not (isinstance(value, np.ndarray) and value.ndim), "a host array met a device array"
        if isinstance(value, tuple | list):
            return type(value)(map(bare, value))
        return value.held if isinstance(value, DeviceArray) else value

    result = function(*bare(args), **{key: bare(value) for key, value in kwargs.items()})
    if function is np.linalg.svd:
        return tuple(map(DeviceArray, result))
    return DeviceArray(np.asarray(result)) if isinstance(result, np.ndarray | np.generic) else result


class DeviceArray(NDArrayOperatorsMixin):
    __cuda_array_interface__ = None
    device = SimpleNamespace(id=0)

    def __init__(self, held):
        self.held, self.shape, self.dtype, self.size, self.ndim = held, held.shape, held.dtype, held.size, held.ndim

    def get(self):
        return self.held.copy()

    def __len__(self):
        return len(self.held)

    def __bool__(self):
        return bool(self.held)

    def __array__(self, *args, **kwargs):
        raise TypeError("Implicit conversion to a NumPy array is not allowed.")

    def __array_function__(self, function, types, args, kwargs):
        if function is np.asarray:  # with like=
            return DeviceArray(args[0].copy())
        if function is np.zeros:  # likewise, and NumPy has taken that keyword off
            return _compute(_zeros_beside, self, *args, **kwargs)
        return _compute(function, *args, **kwargs)

    def __array_ufunc__(self, ufunc, method, *args, **kwargs):
        return _compute(ufunc, *args, **kwargs) if method == "__call__" else NotImplemented

    def __getattr__(self, name):
        if name == "T":
            return self.transpose()
        if name not in METHODS:
            raise AttributeError(name)
        return partial(_compute, _method(name), self)

    def __getitem__(self, index):
        return _compute(operator.getitem, self, index)

    def __setitem__(self, index, other):
        _compute(operator.setitem, self, index, other)
