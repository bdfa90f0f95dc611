"""From whatever path the user gives to one measurement."""

import os
from pathlib import Path

from hyperftir._errors import HyperftirError, listing
from hyperftir._io.agilent_files import HEADERS, Folder, header_for
from hyperftir._io.agilent_header import read_header
from hyperftir._io.agilent_tiles import open_agilent
from hyperftir._io.measurement import Measurement
from hyperftir._io.store_reading import ingested_visible, open_ingested, store_attrs
from hyperftir._io.visible import VisibleImage, read_visible

PathLike = str | os.PathLike[str]


def absolute(path: PathLike) -> Path:
    """Links are left alone: a measurement's other files are looked for beside the name that was given."""
    return Path(os.path.abspath(Path(path).expanduser()))  # noqa: PTH100


def is_background(path: Path) -> bool:
    """A single tile that was not itself ratioed. A damaged header is not one, so that it gets reported."""
    attrs = store_attrs(path)
    if attrs:
        return (attrs.get("tiles_down"), attrs.get("tiles_across"), attrs.get("background_name")) == (
            1,
            1,
            "",
        )
    try:
        return path.suffix.lower() == ".bsp" and not read_header(path).acquisition.background_name
    except HyperftirError:
        return False


def locate(given: PathLike) -> Path:
    """The header, or the store, for any file of a measurement or for a folder that holds one."""
    path = absolute(given)
    if not path.exists():
        same = Folder(path.parent).find(path.name) if path.parent.is_dir() else None
        if same is None:
            raise HyperftirError(f"{path}: does not exist. Check the path.")
        path = same
    if not path.is_dir():
        return header_for(path)
    if store_attrs(path):
        return path
    folder = Folder(path)
    headers = folder.ending_in(*HEADERS)
    samples = [header for header in headers if not is_background(header)] or headers
    if len(samples) > 1:
        raise HyperftirError(
            f"{path}: holds {len(samples)} measurements: {listing([sample.name for sample in samples])}. "
            "Name one, or convert them all with -o FOLDER."
        )
    if samples:
        return samples[0]
    if orphans := folder.ending_in(".drd", ".seq"):
        return header_for(orphans[0])
    raise HyperftirError(
        f"{path}: holds no Agilent measurement (.dmt or .bsp), and is not a hyperftir store. Check the path."
    )


def open_measurement(given: PathLike) -> Measurement:
    path = locate(given)
    return open_ingested(path) if path.is_dir() else open_agilent(path)


def visible_images(measurement: Measurement) -> list[VisibleImage]:
    return ingested_visible(measurement.path) if measurement.path.is_dir() else read_visible(measurement.path)
