"""Agilent FTIR imaging interferograms to labelled spectral cubes.

The names in ``__all__`` are the public interface. Modules whose names begin with an underscore are private.
"""

from importlib import import_module as _import_module
from typing import TYPE_CHECKING

from hyperftir._errors import HyperftirError, HyperftirWarning
from hyperftir._version import __version__

if TYPE_CHECKING:
    from hyperftir import radiometry, simulate
    from hyperftir._cube.opening import open_spectra
    from hyperftir._export.formats import export
    from hyperftir._jobs.api import convert, convert_batch, ingest
    from hyperftir._report.page import report
    from hyperftir._sources.datasets import open_interferograms, open_vendor_spectra
    from hyperftir._store.verification import verify
    from hyperftir._xarray.cleaning import band_map, bin_pixels, denoise, remove_gases
    from hyperftir._xarray.to_spectra import to_spectra

__all__ = [
    "HyperftirError",
    "HyperftirWarning",
    "__version__",
    "band_map",
    "bin_pixels",
    "convert",
    "convert_batch",
    "denoise",
    "export",
    "ingest",
    "open_interferograms",
    "open_spectra",
    "open_vendor_spectra",
    "radiometry",
    "remove_gases",
    "report",
    "simulate",
    "to_spectra",
    "verify",
]

# xarray, Zarr and Numba take seconds to import, so each name loads on first use.
_HOMES = {
    "band_map": "_xarray.cleaning",
    "bin_pixels": "_xarray.cleaning",
    "convert": "_jobs.api",
    "convert_batch": "_jobs.api",
    "denoise": "_xarray.cleaning",
    "export": "_export.formats",
    "ingest": "_jobs.api",
    "open_interferograms": "_sources.datasets",
    "open_spectra": "_cube.opening",
    "open_vendor_spectra": "_sources.datasets",
    "remove_gases": "_xarray.cleaning",
    "report": "_report.page",
    "to_spectra": "_xarray.to_spectra",
    "verify": "_store.verification",
}


def __getattr__(name: str) -> object:
    if name in _HOMES:
        return getattr(_import_module(f"hyperftir.{_HOMES[name]}"), name)
    if name in ("radiometry", "simulate"):
        return _import_module(f"hyperftir.{name}")
    raise AttributeError(f"module 'hyperftir' has no attribute {name!r}")


def __dir__() -> list[str]:
    return __all__
