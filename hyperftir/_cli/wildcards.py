"""Expanding * and ? in inputs, which Windows's shells leave to the program. Brackets are only brackets."""

import glob
import re
from pathlib import Path
from typing import Any

from hyperftir._errors import UsageError, listing

# The commands' arguments that are read, and never written
_INPUTS = ("inputs", "stores", "source", "store", "background", "gas_reference")


def _matches(path: Path) -> list[Path]:
    if not re.search(r"[*?]", str(path).removeprefix("\\\\?\\")) or path.exists():
        return [path]
    pattern = str(path.expanduser()).replace("[", "[[]")
    return [Path(match) for match in sorted(glob.glob(pattern))] or [path]  # noqa: PTH207


def expanded(arguments: dict[str, Any]) -> dict[str, Any]:
    result = dict(arguments)
    for name in arguments.keys() & _INPUTS:
        given = arguments[name]
        if isinstance(given, list | tuple):
            result[name] = [match for path in given for match in _matches(Path(path))]
        elif given is not None:
            result[name], *others = matches = _matches(Path(given))
            if others:
                raise UsageError(f"{given}: matches {listing(matches)}, and one is wanted here. Name it.")
    return result
