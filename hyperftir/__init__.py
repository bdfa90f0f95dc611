"""Agilent FTIR imaging interferograms to labelled spectral cubes.

The names in `__init__.pyi` are the public interface. Modules whose names begin with an underscore are private.
"""

import lazy_loader as _lazy_loader

# xarray, Zarr and Numba take seconds to import, so each name loads on first use.
__getattr__, __dir__, __all__ = _lazy_loader.attach_stub(__name__, __file__)
