"""Finding the GPUs that really work. Importing CuPy proves nothing: it succeeds without a driver."""

from functools import partial

import numpy as np

from hyperftir._backends.cuda.backend import run_on
from hyperftir._backends.cuda.devices import candidates, set_usable
from hyperftir._backends.self_check import TOLERANCE, error_against_reference
from hyperftir._errors import log


def _check(number: int) -> None:
    import cupy

    with cupy.cuda.Device(number):
        cupy.empty(1024, np.float32)
    error = error_against_reference(partial(run_on, number))
    if not error <= TOLERANCE:
        raise RuntimeError(f"GPU {number} failed its self-check: it is {error:.2g} absorbance from the reference")


def check_devices() -> None:
    """Keep the devices that give the reference's numbers, and raise if none does."""
    numbers, failures = candidates(), {}
    for number in numbers:
        try:
            _check(number)
        except Exception as error:
            failures[number] = error
    if len(failures) == len(numbers):
        raise failures[numbers[0]]
    for number, failure in failures.items():
        log.warning("Not using GPU %d: %s.", number, failure)
    set_usable([number for number in numbers if number not in failures])


def describe_devices() -> list[str]:
    import cupy

    devices = [cupy.cuda.runtime.getDeviceProperties(number) for number in candidates()]
    return [
        f"{d['name'].decode(errors='replace')}, compute capability {d['major']}.{d['minor']}, "
        f"{d['totalGlobalMem'] / 1e9:.0f} GB"
        for d in devices
    ]
