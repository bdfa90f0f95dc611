"""What hyperftir tells its user: errors, warnings and notes."""

import logging
import warnings
from collections.abc import Sequence

from hyperftir._wording import worded


def _reworded(record: logging.LogRecord) -> bool:
    record.msg, record.args = worded(record.getMessage()), ()
    return True


log = logging.getLogger("hyperftir")
log.addFilter(_reworded)


class HyperftirError(ValueError):
    """An expected failure. The message names the file, the cause and the way out."""

    def __str__(self) -> str:
        # Only now, since it may have been raised in a worker's process
        return worded(super().__str__())


class UsageError(HyperftirError):
    """An option that is wrong whatever the data. The command exits with status 2."""


class HyperftirWarning(UserWarning):
    """The work goes on, but the result is not quite what was asked for."""


def warn(message: str) -> None:
    warnings.warn(worded(message), HyperftirWarning, stacklevel=3)


def encodable(text: str) -> str:
    """A file's name need not be valid Unicode, and netCDF and strict JSON readers hold nothing else."""
    return text.encode("utf-8", "backslashreplace").decode("utf-8").replace("\0", " ")


def listing(items: Sequence[object], most: int = 8) -> str:
    """The first few of `items`, for a message."""
    shown = ", ".join(str(item) for item in items[:most])
    return shown if len(items) <= most else f"{shown} and {len(items) - most} more"


def byte_size(count: float) -> str:
    for unit in ("B", "kB", "MB", "GB"):
        if count < 999.5:
            return f"{count:.3g} {unit}"
        count /= 1000
    return f"{count:.3g} TB"
