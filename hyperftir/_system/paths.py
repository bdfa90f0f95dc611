"""Paths as users give them."""

import os
import re
from pathlib import Path

from hyperftir._errors import UsageError

PathLike = str | os.PathLike[str]
# One letter is a drive. A Path has only one slash left of a URL's two.
_URL = re.compile(r"[A-Za-z][A-Za-z0-9+.-]+(::.*)?:[/\\]")


def absolute(path: PathLike) -> Path:
    """Links are left alone: a measurement's other files are looked for beside the name that was given."""
    if _URL.match(os.fspath(path)):
        raise UsageError(
            f"{os.fspath(path)}: is a URL, and hyperftir reads and writes only paths. To read a store there, use "
            "xarray.open_zarr(URL), whose result export and report take. To write there, copy the finished store."
        )
    return Path(os.path.abspath(Path(path).expanduser()))  # noqa: PTH100


def followed(output: Path) -> Path:
    """Where an output really is. A link, or a Windows junction, stays and its target is replaced."""
    try:
        real = output.resolve()
        return output if real == output.parent.resolve() / output.name else real
    except (OSError, RuntimeError):  # a loop, or a drive that is not there: writing will say so
        return output


def stamp(path: Path) -> list[int]:
    """What shows that a file has changed."""
    status = path.stat()
    return [status.st_size, status.st_mtime_ns]
