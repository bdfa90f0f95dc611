"""Paths as users give them."""

import os
from pathlib import Path

PathLike = str | os.PathLike[str]


def absolute(path: PathLike) -> Path:
    """Links are left alone: a measurement's other files are looked for beside the name that was given."""
    return Path(os.path.abspath(Path(path).expanduser()))  # noqa: PTH100


def stamp(path: Path) -> list[int]:
    """What shows that a file has changed."""
    status = path.stat()
    return [status.st_size, status.st_mtime_ns]
