"""Compiling a plain loop with Numba, once for each machine."""

import threading
from collections.abc import Callable
from functools import cache
from importlib import import_module
from typing import Any

from hyperftir._errors import log

_compiling = threading.Lock()


def has_numba() -> bool:
    """Whether it loads. Ask before importing a file that needs it: a broken one raises more than ImportError."""
    try:
        import_module("numba")
    except Exception as error:
        _warn_once(type(error).__name__)
        return False
    return True


@cache
def _warn_once(cause: str) -> None:
    log.warning("Numba does not work here (%s), so slower code is used. Reinstall it.", cause)


def compiled(function: Callable[..., Any], signature: str | tuple[Any, ...]) -> Callable[..., Any] | None:
    """The function as machine code that other threads can run beside. None if Numba does not work here."""
    with _compiling:
        return _compiled_once(function, signature)


@cache
def _compiled_once(function: Callable[..., Any], signature: str | tuple[Any, ...]) -> Callable[..., Any] | None:
    try:
        import numba

        jit: Callable[..., Callable[..., Callable[..., Any]]] = numba.njit
        try:
            return jit(signature, nogil=True, error_model="numpy", cache=True)(function)
        except Exception:  # no writable folder, a full disk, or a damaged cache file
            return jit(signature, nogil=True, error_model="numpy")(function)
    except Exception as error:  # compilers fail in ways that cannot be listed
        _warn_once(type(error).__name__)
        return None
