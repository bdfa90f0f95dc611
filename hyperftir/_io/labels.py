"""Names, units and coordinates, the same in a dataset and in a store."""

from typing import Any

import numpy as np

from hyperftir._arrays import Array
from hyperftir._io.acquisition import Acquisition
from hyperftir._io.measurement import Status
from hyperftir._version import __version__

FORMAT_VERSION = 1
SPECTRA, INTERFEROGRAMS = "spectra", "interferograms"
CUBES = ("absorbance", "transmittance", "single_beam", "phase")
MAPS = ("zpd", "centreburst")

ATTRS: dict[str, dict[str, Any]] = {
    "interferogram": {"long_name": "interferogram"},
    "absorbance": {"long_name": "absorbance", "units": "1"},
    "transmittance": {"long_name": "transmittance", "units": "1"},
    "single_beam": {"long_name": "single beam", "units": "arbitrary"},
    "phase": {"long_name": "phase", "units": "rad"},
    "zpd": {"long_name": "ZPD, from its nominal place", "units": "samples"},
    "centreburst": {"long_name": "centreburst amplitude", "units": "arbitrary"},
    "opd": {"long_name": "optical path difference", "units": "cm"},
    "wavenumber": {"long_name": "wavenumber", "units": "cm-1"},
    "y": {"long_name": "y, from the top edge", "units": "µm"},
    "x": {"long_name": "x, from the left edge", "units": "µm"},
    "tile_status": {
        "long_name": "state of each tile's file",
        "flag_values": [int(status) for status in Status],
        "flag_meanings": " ".join(status.name.lower() for status in Status),
    },
}


def identity(content: str) -> dict[str, Any]:
    """The attributes that mark a dataset or a store as ours."""
    return {
        "hyperftir_content": content,
        "hyperftir_format_version": FORMAT_VERSION,
        "hyperftir_version": __version__,
    }


def pixel_centres(acquisition: Acquisition) -> dict[str, Array]:
    sizes = zip("yx", acquisition.image_shape, strict=True)
    return {name: (np.arange(size) + 0.5) * acquisition.pixel_size for name, size in sizes}
