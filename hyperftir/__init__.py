"""Agilent FTIR imaging interferograms to labelled spectral cubes.

The names in ``__all__`` are the public interface. Modules whose names begin with an underscore are private.
"""

from importlib import import_module as _import_module
from typing import TYPE_CHECKING

from hyperftir._errors import HyperftirError, HyperftirWarning
from hyperftir._version import __version__

if TYPE_CHECKING:
    from hyperftir import radiometry, simulate
    from hyperftir._export.formats import export
    from hyperftir._jobs.api import convert, ingest
    from hyperftir._labelled.datasets import open_interferograms, open_vendor_spectra
    from hyperftir._labelled.spectra import to_spectra
    from hyperftir._report.page import report

__all__ = [
    "HyperftirError",
    "HyperftirWarning",
    "__version__",
    "convert",
    "export",
    "ingest",
    "open_interferograms",
    "open_vendor_spectra",
    "radiometry",
    "report",
    "simulate",
    "to_spectra",
]

# xarray, Zarr and Numba take seconds to import, so each name loads on first use.
_HOMES = {
    "convert": "_jobs.api",
    "export": "_export.formats",
    "ingest": "_jobs.api",
    "open_interferograms": "_labelled.datasets",
    "open_vendor_spectra": "_labelled.datasets",
    "report": "_report.page",
    "to_spectra": "_labelled.spectra",
}


def __getattr__(name: str) -> object:
    if name in _HOMES:
        return getattr(_import_module(f"hyperftir.{_HOMES[name]}"), name)
    if name in ("radiometry", "simulate"):
        return _import_module(f"hyperftir.{name}")
    raise AttributeError(f"module 'hyperftir' has no attribute {name!r}")


def __dir__() -> list[str]:
    return __all__
