"""The recipe that a Resolutions Pro header describes, in our words."""

import re

from hyperftir._arrays import next_power_of_two
from hyperftir._errors import HyperftirError
from hyperftir._model.acquisition import Acquisition
from hyperftir._recipe.options import PARAMETERS, WINDOWS


def _letters(text: str) -> str:
    return re.sub(r"[^a-z0-9]|term", "", text.lower())


# A window with a parameter is left out: the header's unit for the parameter is unknown.
_WINDOWS = {_letters(name): name for name in WINDOWS if name not in PARAMETERS} | {
    "box": "boxcar",
    "rectangular": "boxcar",
    "triangle": "triangular",
    "bartlett": "triangular",
    "hanning": "hann",
    "hamming": "happ-genzel",
    "nbweak": "norton-beer-weak",
    "nbmedium": "norton-beer-medium",
    "nbstrong": "norton-beer-strong",
}
_PHASES = {"auto": "mertz", "mertz": "mertz", "forman": "forman", "magnitude": "magnitude"}


def _unknown(source: str, what: str, text: str, option: str) -> HyperftirError:
    said = f"gives the {what} as {text!r}, which hyperftir does not know" if text else f"gives no {what}"
    return HyperftirError(f"{source}: the header {said}. Choose one with {option}.")


def vendor_window(acquisition: Acquisition, source: str) -> str:
    name = _WINDOWS.get(_letters(acquisition.vendor_apodization))
    if name is None:
        raise _unknown(source, "apodization", acquisition.vendor_apodization, "--apodization")
    return name


def vendor_phase(acquisition: Acquisition, source: str) -> str:
    name = _PHASES.get(_letters(acquisition.vendor_phase))
    if name is None:
        raise _unknown(source, "phase correction", acquisition.vendor_phase, "--phase")
    return name


def vendor_zero_fill(acquisition: Acquisition, source: str) -> int:
    """The factor that gives the vendor's own band spacing, which says more than the factor's name does."""
    text = _letters(acquisition.vendor_zero_fill)
    if text in ("auto", "none") or text.isdigit():
        if not acquisition.vendor_bands:
            if text in ("auto", "none", "1"):
                return 1
        else:
            span = acquisition.vendor_step * acquisition.opd_step * next_power_of_two(acquisition.points)
            for factor in (1, 2, 4, 8, 16, 32, 64):
                if abs(span * factor - 1) < 1e-4:
                    return factor
            raise HyperftirError(
                f"{source}: no zero filling gives the header's band spacing of "
                f"{acquisition.vendor_step:.6g} cm-1. Choose one with --zero-fill."
            )
    raise _unknown(source, "zero filling factor", acquisition.vendor_zero_fill, "--zero-fill")


def vendor_range(acquisition: Acquisition) -> tuple[float, float] | None:
    if not acquisition.vendor_bands:
        return None
    first, step = acquisition.vendor_first_bin, acquisition.vendor_step
    return first * step, (first + acquisition.vendor_bands - 1) * step
