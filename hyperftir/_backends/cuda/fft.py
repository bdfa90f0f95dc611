"""cuFFT's real transform, between buffers that the caller owns. CuPy's own allocates at every call."""

import weakref


class RealFFT:
    """`count` transforms of `length` points, on one stream of the current GPU."""

    def __init__(self, length: int, count: int, stream: int) -> None:
        from nvmath.bindings import cufft

        self._handle = cufft.create()
        # At exit the driver may be gone before us.
        weakref.finalize(self, cufft.destroy, self._handle).atexit = False
        cufft.set_auto_allocation(self._handle, 0)
        self.work_bytes: int = cufft.make_plan1d(self._handle, length, cufft.Type.R2C, count)
        cufft.set_stream(self._handle, stream)

    def __call__(self, source: int, target: int, work: int) -> None:
        """All three are addresses."""
        from nvmath.bindings import cufft

        cufft.set_work_area(self._handle, work)
        cufft.exec_r2c(self._handle, source, target)
