"""Devices, streams and kernels. Queued work runs only when it is waited for, so a missing wait gives wrong numbers."""

import ctypes
import threading
from collections import Counter, deque
from functools import partial
from types import SimpleNamespace

import numpy as np

from cuda_double.arrays import Allocation, DeviceArray

_one_kernel_at_a_time = threading.RLock()


class _Current:
    """Makes itself the thread's current device or stream, as CuPy's context managers do."""

    def __enter__(self):
        self.stack().append(self)
        return self

    def __exit__(self, *error):
        self.stack().pop()


class _Device(_Current):
    def __init__(self, machine, number):
        assert 0 <= number < machine.devices
        self.id, self.stack = number, partial(machine.stack, "devices")
        self.mem_info = machine.free_memory, 2 * machine.free_memory


class _Stream(_Current):
    def __init__(self, machine, non_blocking=False):
        self.device, self.stack = machine.current_device(), partial(machine.stack, "streams")
        self.queue, self.queued, self.done, self.waited_for = deque(), 0, 0, {}

    def add(self, work):
        with _one_kernel_at_a_time:
            self.queue.append(work)
            self.queued += 1

    def run_until(self, count):
        with _one_kernel_at_a_time:
            while self.done < count:
                self.done += 1
                self.queue.popleft()()

    def synchronize(self):
        self.run_until(self.queued)

    def record(self):
        return self, self.queued

    def wait_event(self, event):
        self.waited_for[event[0]] = event[1]
        self.add(partial(event[0].run_until, event[1]))


class Machine:
    def __init__(self, libraries):
        self.libraries, self.devices, self.free_memory = libraries, 1, 2**33
        self.largest_allocation, self.driver_error, self.wrong_devices = np.inf, None, set()
        self.uploads, self.launches, self.batches, self.downloads = Counter(), Counter(), [], 0
        self._thread, self._pinned, self._null_streams = threading.local(), [], {}
        self.Device = partial(_Device, self)

    def stack(self, name):
        return vars(self._thread).setdefault(name, [])

    def current_device(self):
        return self.stack("devices")[-1].id if self.stack("devices") else 0

    def current_stream(self):
        stack = self.stack("streams")
        return stack[-1] if stack else self._null_streams.setdefault(self.current_device(), _Stream(self))

    def enqueue(self, work, *arrays):
        stream = self.current_stream()
        assert {stream.device, *(a.memory.device for a in arrays)} == {self.current_device()}, "wrong device"
        stream.add(work)

    def device_count(self):
        if self.driver_error:
            raise RuntimeError(self.driver_error)
        return self.devices

    def empty(self, shape, dtype):
        size = int(np.prod(shape)) * np.dtype(dtype).itemsize
        if size > self.largest_allocation:
            raise MemoryError(f"Out of memory allocating {size} bytes")
        memory = Allocation(self, size)
        return DeviceArray(memory, memory.view(shape, dtype))

    def asarray(self, host, blocking=False):
        self.uploads[self.current_device()] += 1
        array = self.empty(host.shape, host.dtype)
        self.enqueue(partial(np.copyto, array.values, host.copy()), array)
        if blocking:
            self.current_stream().synchronize()
        return array

    def ascontiguousarray(self, array):
        if array.flags.c_contiguous:
            return array
        copy = self.empty(array.shape, array.dtype)
        copy[...] = array
        return copy

    def empty_pinned(self, shape, dtype):
        self._pinned.append(np.full(shape, np.nan, dtype))
        return self._pinned[-1]

    def is_pinned(self, host):
        return host.flags.c_contiguous and any(np.may_share_memory(host, buffer) for buffer in self._pinned)

    def rfft(self, array):
        assert array.dtype == np.float32 and not array.is_view, "CuPy would convert or copy this array"
        stream = self.current_stream()
        last, count = getattr(self._thread, "last_fft", (stream, 0))
        ordered = last is stream or max(last.done, stream.waited_for.get(last, 0)) >= count
        assert ordered, "two streams could use this thread's cuFFT plan at once"
        self.batches.append(array.shape[1])
        out = self.empty((*array.shape[:-1], array.shape[-1] // 2 + 1), np.complex64)
        error = 1.001 if self.current_device() in self.wrong_devices else 1

        def transform():
            with np.errstate(all="ignore"):
                np.copyto(out.values, np.fft.rfft(array.values) * error)

        self.enqueue(transform, array, out)
        self._thread.last_fft = stream.record()
        return out

    def raw_module(self, *, code, options):
        library, device = self.libraries[code], self.current_device()
        library.signature.restype = ctypes.c_char_p

        def get_function(name):
            assert hasattr(library, name), f"no kernel {name}"
            return partial(self.launch, library, device)

        return SimpleNamespace(get_function=get_function)

    def launch(self, library, device, grid, block, arguments):
        parameters = library.signature().decode().split()
        if len(arguments) != len(parameters):
            raise TypeError(f"{len(arguments)} arguments for {len(parameters)} parameters")
        for argument, parameter in zip(arguments, parameters, strict=True):
            if not isinstance(argument, DeviceArray if parameter.endswith("*") else np.generic):
                raise TypeError(f"{type(argument).__name__} passed as {parameter}")
            if argument.dtype != parameter.rstrip("*"):
                raise TypeError(f"{argument.dtype} passed as {parameter}")
            if not argument.flags.c_contiguous:
                raise TypeError("a non-contiguous array, whose strides the kernel would ignore")
        (grid_x, grid_y), (block_x, block_y) = ((*dims, 1)[:2] for dims in (grid, block))
        assert grid_x >= 1 and 1 <= grid_y <= 65535 and block_x * block_y <= 1024 and device == self.current_device()
        arrays = [argument for argument in arguments if isinstance(argument, DeviceArray)]
        self.launches[device] += 1

        def run():
            cells = [np.array(a.values.ctypes.data if isinstance(a, DeviceArray) else a) for a in arguments]
            pointers = (ctypes.c_void_p * len(cells))(*(cell.ctypes.data for cell in cells))
            assert library.launch(grid_x, grid_y, block_x, block_y, pointers) == 0, "threads missed a barrier"
            for array in arrays:
                array.memory.check()

        self.enqueue(run, *arrays)

    def modules(self):
        properties = {"name": b"Stand-in", "major": 8, "minor": 0, "totalGlobalMem": 2**34}
        runtime = SimpleNamespace(getDeviceCount=self.device_count, getDeviceProperties=lambda _: properties)
        cupy = {
            "ndarray": DeviceArray,
            "empty": self.empty,
            "asarray": self.asarray,
            "ascontiguousarray": self.ascontiguousarray,
            "RawModule": self.raw_module,
            "get_default_memory_pool": lambda: SimpleNamespace(free_bytes=lambda: 0, free_all_blocks=lambda: None),
            "fft": SimpleNamespace(rfft=self.rfft, config=SimpleNamespace(get_plan_cache=dict)),
            "cuda": SimpleNamespace(
                Device=self.Device,
                Stream=partial(_Stream, self),
                get_current_stream=self.current_stream,
                runtime=runtime,
            ),
        }
        return {"cupy": cupy, "cupyx": {"empty_pinned": self.empty_pinned}}
