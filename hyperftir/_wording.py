"""Messages are written in the command's words. A caller in Python reads them with keywords in place of flags."""

import re
from collections.abc import Iterator
from contextlib import contextmanager

_SWITCHES = "compact denoise dry-run overwrite ramp remove-gases report strict vendor-spectra"
_WITH_VALUES = """account apodization backend background band bin cluster components cores fault gas-reference gpus
interface jobs laser-wavenumber memory phase phase-resolution pixel preset quantity queue range region resolution
sampling scheduler sweeps walltime workers zero-fill zpd"""
_KEYWORDS = {"range": "wavenumber_range", "pixel": "pixels", "band": "bands", "fault": "faults"}
# The words that are a value, and not the rest of a sentence
_VALUE = r"""(?:single-beam|absorbance|transmittance|phase|precise|agilent|mertz-signed|mertz|forman|stored|magnitude
|none|search|cpu|numpy|cuda|slurm|pbs|lsf|sge)(?![\w-])"""
_NUMBER = r"(?:-?[0-9]+(?:\.[0-9]+)?(?:e[-+]?[0-9]+)?|inf|INDEX)(?!\w)"
# Never within a path or a quoted name
_FLAG = re.compile(
    rf"""(?<![^\s(])(?:--({"|".join((_SWITCHES + " no-ramp " + _WITH_VALUES).split())})|-b)(?![\w\-/\\]|\.\w)
    (?:[ ]({_VALUE})|[ ]({_NUMBER})(?:[ ]({_NUMBER}))?)?""",
    re.VERBOSE,
)
_PHRASES = {"with -o FOLDER": "with convert_batch", "Use -o NAME.zarr": "Give NAME.zarr", "same command": "same call"}
_commands: list[None] = []


@contextmanager
def for_the_command() -> Iterator[None]:
    """For the whole process, since messages come from every thread."""
    _commands.append(None)
    try:
        yield
    finally:
        _commands.pop()


def _keyword(found: re.Match[str]) -> str:
    flag, word, first, second = found[1] or "background", found[2], found[3], found[4]
    if flag == "no-ramp":
        return "ramp=False" + found[0].removeprefix("--no-ramp")
    keyword = _KEYWORDS.get(flag, flag.replace("-", "_"))
    if flag in _SWITCHES.split():
        return f"{keyword}=True" + found[0].removeprefix(f"--{flag}")
    value = f'"{word}"' if word else f"({first}, {second})" if second else first
    return f"{keyword}={value}" if value else f"`{keyword}`"


def worded(message: str) -> str:
    if _commands:
        return message
    for phrase, in_python in _PHRASES.items():
        message = message.replace(phrase, in_python)
    return _FLAG.sub(_keyword, re.sub(r"`hyperftir (convert|ingest|export|verify)`", r"`hyperftir.\1`", message))
