"""Finding the background that a header names."""

from collections.abc import Iterator
from contextlib import suppress
from itertools import product
from pathlib import Path, PureWindowsPath

from hyperftir._agilent.files import Folder
from hyperftir._errors import HyperftirError, listing
from hyperftir._model.labels import INTERFEROGRAMS
from hyperftir._store.metadata import store_attrs, store_content

_WAY_OUT = "Give the background with -b, or use --quantity single-beam."


def _rings(home: Path) -> Iterator[list[Path]]:
    """Folders by their distance from the measurement."""
    yield [home]
    if home.parent != home:
        yield [home.parent]
        with suppress(OSError):
            yield sorted(path for path in home.parent.iterdir() if path != home and path.is_dir())


def _single_tiles(folder: Folder, stem: str) -> list[Path]:
    """One folder's best form of the background: interferograms if it has them, else the single beam."""
    interferograms = folder.all_named(f"{stem}.seq")
    if interferograms and folder.all_named(f"{stem}.bsp"):
        return interferograms
    stores = [store for store in folder.all_named(f"{stem}.zarr") if store_content(store) == INTERFEROGRAMS]
    is_mosaic = _mosaics(folder, stem) and not folder.all_named(f"{stem}.bsp")
    return stores or ([] if is_mosaic else folder.all_named(f"{stem}.dat")) or interferograms


def _mosaics(folder: Folder, stem: str) -> list[Path]:
    return folder.all_named(f"{stem}.dmt")


def _listed(paths: list[Path]) -> Iterator[Folder]:
    for path in paths:
        with suppress(HyperftirError):  # someone else's folder
            yield Folder(path)


def find_background(source: Path, name: str) -> Path:
    """The nearest file with the stem of `name`, which is a path on the instrument's PC."""
    if not name:
        raise HyperftirError(f"{source}: the header names no background, so it may be one itself. {_WAY_OUT}")
    stem = PureWindowsPath(name).stem
    homes = [source.parent]
    original = Path((store_attrs(source) or {}).get("source", ""))
    if original.is_absolute():
        # While the original is there, an ingested store must get the background that the original gets.
        homes.insert(0 if original.exists() else 1, original.parent)
    # A mosaic is a last resort, which lets the caller say why it cannot serve.
    for candidates, home in product((_single_tiles, _mosaics), homes):
        for ring in _rings(home):
            found = [path for folder in _listed(ring) for path in candidates(folder, stem)]
            if len({path.resolve() for path in found}) > 1:
                raise HyperftirError(
                    f"{source}: wants the background {stem}.seq, and {len(found)} are equally near: "
                    f"{listing(found)}. {_WAY_OUT}"
                )
            if found:
                return found[0]
    places = "; then in ".join(f"{home}, in {home.parent} and in its other folders" for home in homes)
    raise HyperftirError(
        f"{source}: its background, {stem}.seq (or {stem}.dat), was not found. Looked in {places}. {_WAY_OUT}"
    )
