"""Finding every measurement under some paths, and naming their outputs."""

import os
from collections import Counter
from collections.abc import Iterator
from pathlib import Path, PureWindowsPath
from typing import NamedTuple

from hyperftir._agilent.files import DATA_FILES, HEADERS, fold, listed, measurement_name
from hyperftir._agilent.header import read_header
from hyperftir._errors import HyperftirError, listing
from hyperftir._model.labels import SPECTRA
from hyperftir._sources.opening import DATA_SUFFIXES, is_background, locate
from hyperftir._store.metadata import is_zarr, store_attrs, store_content


class Found(NamedTuple):
    """`source` may turn out not to open: that is for the batch to report.

    `background` is the name of the one that its header names. If it `was_named`, it was not found by a search.
    """

    source: Path
    output: Path
    was_named: bool
    names_no_background: bool
    background: str


def _walk(root: Path) -> Iterator[Path]:
    if is_zarr(root):
        if store_content(root) or (root / "interferogram").is_dir():  # a damaged archive is a failure to report
            yield root
        return
    try:
        folder = listed(root)
    except HyperftirError:
        yield root
        return
    yield from folder.ending_in(*HEADERS)
    # Data without a header is a failure to report, not a file to pass over.
    data = {
        fold(measurement_name(path)) + DATA_FILES[path.suffix.lower()][0]: path
        for path in folder.ending_in(*DATA_SUFFIXES)
        if path.suffix
    }
    yield from (path for header, path in data.items() if not folder.all_named(header))
    for child in folder.ending_in(""):
        system = child.name.startswith((".", "$")) or child.name in (
            "System Volume Information",
            "__MACOSX",
            "lost+found",
        )
        if system or child.suffix in (".partial", ".drd", ".dmd") or not child.is_dir():
            continue
        # A link to a folder above would never end.
        if not (
            child.is_symlink() and any(up.resolve().is_relative_to(child.resolve()) for up in (root, *root.parents))
        ):
            yield from _walk(child)


def _search(tree: Path, outputs: Path) -> list[Path]:
    """Stores of spectra are results, and so count as sources only in a tree that holds nothing else."""
    found = list(_walk(tree))
    measurements = [path for path in found if store_content(path) != SPECTRA]
    return measurements or [path for path in found if not (outputs in path.parents and outputs.is_relative_to(tree))]


def _located(path: Path) -> Path:
    try:
        return locate(path)
    except HyperftirError:
        return path


def discover(inputs: list[Path], folder: Path) -> list[Found]:
    """The outputs mirror the tree below the inputs' common folder."""
    trees = [path for path in inputs if path.is_dir() and not is_zarr(path)]
    sources = list(
        dict.fromkeys(
            source for path in inputs for source in (_search(path, folder) if path in trees else [_located(path)])
        )
    )
    if not sources:
        raise HyperftirError(
            f"{listing(inputs) or '[]'}: no Agilent measurement (.dmt or .bsp) is there or below. Check the path."
        )
    try:
        root = Path(os.path.commonpath([path if path in trees else path.parent for path in inputs]))
    except ValueError:  # on different drives
        root = None

    def plain(source: Path) -> Path:
        parent = source.parent.relative_to(
            root if root and source != root else source.parent if root else source.anchor
        )
        return folder / parent / f"{measurement_name(source)}.zarr"

    uses = Counter(fold(str(plain(source))) for source in sources)
    outputs = [
        plain(source) if uses[fold(str(plain(source)))] == 1 else plain(source).with_name(f"{source.name}.zarr")
        for source in sources
    ]
    clashes = [name for name, count in Counter(fold(str(output)) for output in outputs).items() if count > 1]
    if clashes:
        raise HyperftirError(f"Two measurements would both be written to {clashes[0]}. Convert them one at a time.")
    named = {_located(path) for path in inputs if path not in trees}
    return [
        Found(source, output, source in named, is_background(source), _background_of(source))
        for source, output in zip(sources, outputs, strict=True)
    ]


def _background_of(source: Path) -> str:
    try:
        name = (store_attrs(source) or {}).get("background_name") or read_header(source).acquisition.background_name
    except HyperftirError:
        return ""
    return PureWindowsPath(str(name)).stem
