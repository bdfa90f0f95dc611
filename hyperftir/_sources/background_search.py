"""Finding the background that a header names."""

import math
from collections.abc import Iterator
from contextlib import suppress
from pathlib import Path, PureWindowsPath
from typing import NamedTuple

from hyperftir._agilent.files import Folder, fold, header_for, listed
from hyperftir._agilent.header import read_header
from hyperftir._errors import HyperftirError, listing
from hyperftir._model.acquisition import Acquisition
from hyperftir._model.labels import INTERFEROGRAMS
from hyperftir._store.metadata import store_attrs, store_content

_WAY_OUT = "Give the background with -b, or use --quantity single-beam."


def _rings(home: Path, named: str) -> Iterator[list[Path]]:
    """Folders by how likely they are: first one with the name that the header gives, then by their distance."""
    if fold(home.name) == fold(named) or home.parent == home:
        yield [home]
    if home.parent == home:
        return
    siblings = []
    with suppress(HyperftirError):
        parent = listed(home.parent)
        yield [path for path in parent.all_named(named) if path != home]
        siblings = parent.subfolders
    if fold(home.parent.name) == fold(named):
        yield [home.parent]
    yield [home]
    yield [home.parent]
    yield [path for path in siblings if path != home]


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
            yield listed(path)


class _Rank(NamedTuple):
    """The lowest is the likeliest. The vendor divided by a background that existed, so an earlier one comes first."""

    is_doubtful: bool
    in_another_mode: bool
    is_later: bool
    seconds_apart: float


def _rank(path: Path, sample: Acquisition) -> _Rank:
    theirs = Acquisition.from_attrs(store_attrs(path) or {})
    with suppress(HyperftirError):
        theirs = theirs or read_header(header_for(path)).acquisition
    seconds = theirs.seconds_after(sample) if theirs else math.nan
    doubtful = bool(theirs and theirs.unlike(sample))
    other_mode = bool(theirs and doubtful and theirs.optics_mode.lower() != sample.optics_mode.lower())
    return _Rank(
        doubtful, other_mode, not doubtful and not seconds <= 0, math.inf if math.isnan(seconds) else abs(seconds)
    )


def find_background(source: Path, sample: Acquisition) -> Path:
    """The likeliest file with the name that the header gives, which is a path on the instrument's PC."""
    if not sample.background_name:
        raise HyperftirError(f"{source}: the header names no background, so it may be one itself. {_WAY_OUT}")
    named = PureWindowsPath(sample.background_name)
    homes = [source.parent]
    original = Path(str((store_attrs(source) or {}).get("source", "")))
    if original.is_absolute():
        # While the original is there, an ingested store must get the background that the original gets.
        homes.insert(0 if original.exists() else 1, original.parent)
    # A mosaic is a last resort, which lets the caller say why it cannot serve.
    for candidates in (_single_tiles, _mosaics):
        ranked: dict[Path, tuple[_Rank, int, Path]] = {}
        for number, ring in enumerate(ring for home in homes for ring in _rings(home, named.parent.name)):
            for path in (path for folder in _listed(ring) for path in candidates(folder, named.stem)):
                if path.resolve() not in ranked:
                    ranked[path.resolve()] = _rank(path, sample), number, path
            if any(not rank.is_doubtful for rank, _, _ in ranked.values()):
                break
        if ranked:
            best = [path for *key, path in ranked.values() if tuple(key) == min(ranked.values())[:2]]
            if len(best) > 1:
                raise HyperftirError(
                    f"{source}: wants the background {named.stem}.seq, and {len(best)} are equally near, in place "
                    f"and in time: {listing(best)}. {_WAY_OUT}"
                )
            return best[0]
    places = "; then in ".join(f"{home}, in {home.parent} and in its other folders" for home in homes)
    raise HyperftirError(
        f"{source}: its background, {named.stem}.seq (or {named.stem}.dat), was not found. "
        f"Looked in {places}. {_WAY_OUT}"
    )
