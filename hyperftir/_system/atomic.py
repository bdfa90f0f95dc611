"""Writing so that a final name never holds half a file."""

import shutil
import time
import uuid
from collections.abc import Iterator
from contextlib import contextmanager, suppress
from pathlib import Path

from hyperftir._errors import HyperftirError


def remove(path: Path) -> None:
    if path.is_dir() and not path.is_symlink():
        shutil.rmtree(path)
    else:
        path.unlink(missing_ok=True)


def rename(source: Path, target: Path) -> None:
    """On Windows a virus scanner may hold a new file for a moment."""
    for pause in (0.05, 0.2, 0.5, 2.0):
        try:
            source.replace(target)
        except PermissionError:
            time.sleep(pause)
        else:
            return
    source.replace(target)


@contextmanager
def replacing(target: Path, folder: Path | None = None) -> Iterator[Path]:
    """A temporary path, in `folder` or beside the target, that takes the target's name if all goes well."""
    temporary = (folder or target.parent) / f"{target.name[:80]}.{uuid.uuid4().hex[:12]}.partial"
    old = temporary.with_suffix(".replaced")
    try:
        yield temporary
        if temporary.is_dir() and target.is_dir():
            rename(target, old)
            rename(temporary, target)
            remove(old)
        else:
            rename(temporary, target)
    except BaseException:
        with suppress(OSError):
            remove(temporary)
        raise


@contextmanager
def writing(target: Path, advice: str = "") -> Iterator[None]:
    """Turn a failed write into a message."""
    try:
        yield
    except OSError as error:
        raise HyperftirError(
            f"{target}: cannot be written ({error.strerror or error}). "
            f"Free some space or check the folder's permissions, then run the same command again.{advice}"
        ) from error


def refuse_to_replace(target: Path, overwrite: bool) -> None:
    if target.exists() and not overwrite:
        raise HyperftirError(f"{target}: exists already. Choose another name, or add --overwrite to replace it.")
