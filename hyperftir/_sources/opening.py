"""From whatever path the user gives to one source of tiles."""

from pathlib import Path

from hyperftir._agilent.files import HEADERS, header_for, listed
from hyperftir._agilent.header import read_header
from hyperftir._agilent.reader import Measurement
from hyperftir._errors import HyperftirError, listing, log
from hyperftir._model.labels import INTERFEROGRAMS
from hyperftir._model.source import Source
from hyperftir._store.metadata import is_zarr, store_attrs, store_content
from hyperftir._store.reading import open_ingested
from hyperftir._system.paths import PathLike, absolute
from hyperftir._text.recognition import refuse_foreign

# Files that hold data and cannot be read without their header
DATA_SUFFIXES = (".drd", ".seq", ".dmd", ".dms")


def is_background(path: Path) -> bool:
    """A single tile that was not itself ratioed. A damaged header is not one, so that it gets reported."""
    attrs = store_attrs(path)
    if attrs:
        wanted = {"hyperftir_content": INTERFEROGRAMS, "tiles_down": 1, "tiles_across": 1, "background_name": ""}
        return all(attrs.get(key) == value for key, value in wanted.items())
    try:
        return path.suffix.lower() == ".bsp" and not read_header(path).acquisition.background_name
    except HyperftirError:
        return False


def locate(given: PathLike) -> Path:
    """The header, or the store, for any file of a measurement or for a folder that holds one."""
    path = absolute(given)
    if not path.exists():
        same = listed(path.parent).find(path.name) if path.parent.is_dir() else None
        if same is None:
            raise HyperftirError(f"{path}: does not exist. Check the path.")
        path = same
    if not path.is_dir():
        refuse_foreign(path)
        return header_for(path)
    if is_zarr(path):
        return path
    folder = listed(path)
    headers = folder.ending_in(*HEADERS)
    samples = [header for header in headers if not is_background(header)] or headers
    if len(samples) > 1:
        raise HyperftirError(
            f"{path}: holds {len(samples)} measurements: {listing([sample.name for sample in samples])}. "
            "Name one, or convert them all with -o FOLDER."
        )
    if samples:
        return samples[0]
    if orphans := folder.ending_in(*DATA_SUFFIXES):
        return header_for(orphans[0])
    raise HyperftirError(
        f"{path}: holds no Agilent measurement (.dmt or .bsp), and is not a hyperftir store. Check the path."
    )


def holds_spectra(path: Path) -> bool:
    """Whether this is a store, ours or not, that can only be read as a cube of spectra."""
    return is_zarr(path) and store_content(path) != INTERFEROGRAMS


def interferogram_source(given: PathLike) -> Source:
    path = locate(given)
    return open_ingested(path) if path.is_dir() else Measurement(path).interferograms()


def vendor_source(given: PathLike) -> Source:
    path = locate(given)
    if path.is_dir():
        raise HyperftirError(f"{path}: is a store, and not the vendor's own files. Give the original measurement.")
    return Measurement(path).spectra()


def open_source(given: PathLike, *, vendor_spectra: bool = False) -> Source:
    """Interferograms wherever there are any, and otherwise the spectra that are there."""
    if vendor_spectra:
        return vendor_source(given)
    path = locate(given)
    if holds_spectra(path):
        from hyperftir._sources.spectra_store import spectra_source

        return spectra_source(path)
    if path.is_dir():
        return open_ingested(path)
    measurement = Measurement(path)
    if measurement.has_interferograms or not measurement.has_spectra:
        return measurement.interferograms()
    log.info("%s: has no interferograms, so the vendor's spectra are taken as they are.", path)
    return measurement.spectra()
