"""Which files make up an Agilent measurement."""

import re
from collections import defaultdict
from functools import lru_cache
from pathlib import Path

from hyperftir._errors import HyperftirError
from hyperftir._model.grid import Place
from hyperftir._system.folders import Folder, fold, listed

HEADERS = (".dmt", ".bsp")
# The header that each data file belongs to, the likelier first. A mosaic's folder holds a NAME.dat too.
DATA_FILES = {
    ".drd": (".dmt",),
    ".dmd": (".dmt",),
    ".dms": (".dmt",),
    ".seq": (".bsp",),
    ".dat": (".bsp", ".dmt"),
    ".hdr": (".bsp", ".dmt"),
}
_TILE = re.compile(r"(.*)_([0-9]{4})_([0-9]{4})", re.DOTALL)


def _tile_name(path: Path) -> re.Match[str] | None:
    return _TILE.fullmatch(path.stem) if path.suffix.lower() in (".drd", ".dmd") else None


def measurement_name(path: Path) -> str:
    match = _tile_name(path)
    return match[1] if match else path.stem


def place_of(path: Path) -> Place | None:
    """Which tile of a mosaic this file is, if it is one."""
    match = _tile_name(path)
    return (int(match[3]), int(match[2])) if match else None


def header_for(path: Path) -> Path | None:
    """The header of the measurement that this file belongs to. None if it is no file of Agilent's."""
    suffix = path.suffix.lower()
    if suffix in HEADERS:
        return path
    if suffix in (".bmp", ".cfg") and len(mosaics := listed(path.parent).ending_in(".dmt")) == 1:
        return mosaics[0]
    if suffix not in DATA_FILES:
        return None
    if header := header_beside(path):
        return header
    raise HyperftirError(
        f"{path}: its header, {measurement_name(path)}{DATA_FILES[suffix][0]}, is not beside it. "
        "Copy the header from the instrument's PC."
    )


@lru_cache(maxsize=1)
def _all_tile_files(folder: Folder) -> dict[tuple[str, str], dict[Place, Path]]:
    found: dict[tuple[str, str], dict[Place, Path]] = defaultdict(dict)
    for path in folder.ending_in(".drd", ".dmd"):
        if place := place_of(path):
            found[fold(measurement_name(path)), path.suffix.lower()][place] = path
    return found


def tile_files(folder: Folder, stem: str, suffix: str) -> dict[Place, Path]:
    """The files STEM_XXXX_YYYY by (row, column)."""
    return {
        place: folder.find(path.name) or path for place, path in _all_tile_files(folder)[fold(stem), suffix].items()
    }


def header_beside(path: Path) -> Path | None:
    """The header of a data file, if it is in the same folder."""
    folder = listed(path.parent)
    headers = (folder.find(measurement_name(path) + suffix) for suffix in DATA_FILES[path.suffix.lower()])
    return next(filter(None, headers), None)
