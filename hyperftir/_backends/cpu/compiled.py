"""Compiling the kernel once, and keeping it on disk."""

import threading
import zlib
from collections.abc import Callable
from functools import cache
from pathlib import Path
from typing import Any

import numba
from numba.core import event

from hyperftir._arrays import Array
from hyperftir._backends.cpu.call import CALL
from hyperftir._backends.cpu.kernel import transform_block
from hyperftir._errors import log, warn
from hyperftir._model import flags
from hyperftir._recipe import plan
from hyperftir._system import simd

Kernel = Callable[[Array], int]
_lock = threading.Lock()


class _Announcer(event.Listener):  # type: ignore[misc]
    announced = False

    def on_start(self, _: Any) -> None:
        if not self.announced:
            log.info("Compiling the CPU kernel for this machine. It takes a few seconds, once.")
        self.announced = True

    def on_end(self, _: Any) -> None:
        pass


@cache
def _compile() -> Kernel:
    # Numba's cache watches only this file and the closure, so the closure carries the other files' checksum.
    sources = [*sorted(Path(__file__).parent.glob("*.py")), *(Path(str(it.__file__)) for it in (plan, flags, simd))]
    checksum = zlib.crc32(b"".join(source.read_bytes() for source in sources))

    def entry(calls: Array) -> int:
        transform_block(calls[0])
        return checksum

    signature = (numba.from_dtype(CALL)[::1],)
    with event.install_listener("numba:compile", _Announcer()):
        try:
            # Beside the package, or in the user's cache folder if the install is read-only
            compiled: Kernel = numba.njit(signature, nogil=True, cache=True)(entry)
        except Exception as error:  # no writable folder, a full disk, or a damaged cache file
            compiled = numba.njit(signature, nogil=True)(entry)
            warn(f"The compiled kernel cannot be cached ({error}). Set NUMBA_CACHE_DIR to a writable folder.")
    return compiled


def kernel() -> Kernel:
    with _lock:
        return _compile()
