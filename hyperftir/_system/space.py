"""Free space on the output's drive."""

import shutil
from pathlib import Path

from hyperftir._errors import HyperftirError, byte_size


def free_bytes(path: Path) -> int:
    for folder in (path, *path.parents):
        try:
            return shutil.disk_usage(folder).free
        except OSError:
            continue
    raise HyperftirError(f"{path}: its drive, {path.anchor}, is not there. Connect it, or choose another output.")


def check_space(output: Path, needed: int) -> None:
    free = free_bytes(output)
    if needed > free:
        raise HyperftirError(
            f"{output}: needs {byte_size(needed)} of space, and the drive has {byte_size(free)} free. "
            "Free some, write to another drive, or keep fewer bands with --range."
        )
