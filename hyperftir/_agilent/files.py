"""Which files make up an Agilent measurement. Names match whatever their case or Unicode form."""

import re
import unicodedata
from collections import defaultdict
from functools import cached_property
from pathlib import Path

from hyperftir._agilent.memory import remembered
from hyperftir._errors import HyperftirError, listing
from hyperftir._model.grid import Place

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


def fold(name: str) -> str:
    """The vendor lower-cases some names, and macOS decomposes accents."""
    return unicodedata.normalize("NFC", name).casefold()


class Folder:
    """One listing of a folder, since a mosaic's folder may hold 8,000 files on a slow share."""

    def __init__(self, path: Path) -> None:
        self.path, self._by_suffix = path, dict[tuple[str, ...], list[Path]]()
        self._entries: dict[str, list[Path]] = defaultdict(list)
        try:
            children = sorted(path.iterdir(), key=str)
        except OSError as error:
            raise HyperftirError(
                f"{path}: cannot be listed ({error.strerror}). Check the path and its permissions."
            ) from error
        for child in children:
            if not child.name.startswith("._"):  # macOS keeps its metadata in these
                self._entries[fold(child.name)].append(child)

    def all_named(self, name: str) -> list[Path]:
        return self._entries.get(fold(name), [])

    def find(self, name: str) -> Path | None:
        matches = self.all_named(name)
        if len(matches) > 1:
            raise HyperftirError(
                f"{self.path}: {listing([match.name for match in matches])} differ only in letter case, "
                "so either could be the one that is wanted. Move the wrong one away."
            )
        return matches[0] if matches else None

    def ending_in(self, *suffixes: str) -> list[Path]:
        if suffixes not in self._by_suffix:
            found = [path for name, paths in self._entries.items() if name.endswith(suffixes) for path in paths]
            self._by_suffix[suffixes] = found
        return self._by_suffix[suffixes]

    @cached_property
    def subfolders(self) -> list[Path]:
        return [path for path in self.ending_in("") if path.suffix.lower() not in DATA_FILES and path.is_dir()]

    @cached_property
    def _tiles(self) -> dict[tuple[str, str], dict[Place, Path]]:
        found: dict[tuple[str, str], dict[Place, Path]] = defaultdict(dict)
        for path in self.ending_in(".drd", ".dmd"):
            if place := place_of(path):
                found[fold(measurement_name(path)), path.suffix.lower()][place] = path
        return found

    def tiles(self, stem: str, suffix: str) -> dict[Place, Path]:
        """The files STEM_XXXX_YYYY by (row, column)."""
        return {place: self.find(path.name) or path for place, path in self._tiles[fold(stem), suffix].items()}

    def header_of(self, path: Path) -> Path | None:
        stem = measurement_name(path)
        headers = (self.find(stem + suffix) for suffix in DATA_FILES[path.suffix.lower()])
        return next(filter(None, headers), None)


listed = remembered(Folder)


def _tile_name(path: Path) -> re.Match[str] | None:
    return _TILE.fullmatch(path.stem) if path.suffix.lower() in (".drd", ".dmd") else None


def measurement_name(path: Path) -> str:
    match = _tile_name(path)
    return match[1] if match else path.stem


def place_of(path: Path) -> Place | None:
    """Which tile of a mosaic this file is, if it is one."""
    match = _tile_name(path)
    return (int(match[3]), int(match[2])) if match else None


def header_for(path: Path) -> Path:
    """The header of the measurement that this file belongs to."""
    suffix = path.suffix.lower()
    if suffix in HEADERS:
        return path
    folder = listed(path.parent)
    if suffix in (".bmp", ".cfg") and len(mosaics := folder.ending_in(".dmt")) == 1:
        return mosaics[0]
    if suffix not in DATA_FILES:
        raise HyperftirError(
            f"{path}: not part of an Agilent measurement. Give a .dmt or .bsp file, one of its data files, "
            "its folder, or a Zarr store."
        )
    header = folder.header_of(path)
    if header is None:
        raise HyperftirError(
            f"{path}: its header, {measurement_name(path)}{DATA_FILES[suffix][0]}, is not beside it. "
            "Copy the header from the instrument's PC."
        )
    return header
