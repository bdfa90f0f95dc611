"""A stand-in for the few CuPy calls that the backend makes. It is stricter than CuPy, which checks nothing."""

import ctypes
import importlib.machinery
import subprocess
import sys
from contextlib import contextmanager
from pathlib import Path
from types import ModuleType

import pytest

from cuda_double.machine import Machine
from hyperftir._backends import selection
from hyperftir._backends.cuda import devices, sources

SUPPORTED = sys.platform == "linux"


def build(compiler, folder):
    """Compile each kernel's source with the shim, and return the libraries by their source."""
    libraries = {}
    for name in sources.KERNELS:
        source, library = folder / f"{name}.cu", folder / f"{name}.so"
        source.write_text(sources.source(name), encoding="utf-8")
        flags = [
            "-std=c++17",
            "-O2",
            "-shared",
            "-fPIC",
            "-U_FORTIFY_SOURCE",
            "-Wall",
            "-Werror",
            "-Wno-unused-function",
        ]
        # Traps on an index beyond a shared array, which guard bands cannot see
        flags += ["-fsanitize=bounds", "-fsanitize-undefined-trap-on-error"]
        defines = [f"-DKERNEL={name}", f'-DKERNEL_FILE="{source}"']
        subprocess.run([compiler, *flags, *defines, Path(__file__).with_name("shim.cpp"), "-o", library], check=True)
        libraries[sources.source(name)] = ctypes.CDLL(str(library))
    return libraries


def _module(name, members):
    module = ModuleType(name)
    module.__spec__ = importlib.machinery.ModuleSpec(name, None)
    vars(module).update(members)
    return module


def _forget_choices():
    selection.why_unavailable.cache_clear()
    selection._best.cache_clear()


@contextmanager
def installed(libraries):
    with pytest.MonkeyPatch.context() as patch:
        machine = Machine(libraries)
        # For tests of something else, which need not pay for the self-check each time
        machine.trust_devices = lambda: patch.setattr("hyperftir._backends.cuda.probe.check_devices", lambda: None)
        for name, members in machine.modules().items():
            patch.setitem(sys.modules, name, _module(name, members))
        for name, fresh in {"_devices": {}, "_usable": [], "_assigned": None}.items():
            patch.setattr(devices, name, fresh)
        _forget_choices()
        try:
            yield machine
        finally:
            _forget_choices()
