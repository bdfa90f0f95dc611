"""Names, units and coordinates, the same in a dataset and in a store."""

import enum
import json
import re
from collections.abc import Mapping
from dataclasses import dataclass, field, replace
from functools import cached_property
from typing import Any

import numpy as np
from numpy.typing import DTypeLike

from hyperftir._arrays import Array, edges_of_runs
from hyperftir._errors import encodable
from hyperftir._model.acquisition import Acquisition
from hyperftir._model.flags import MEANINGS
from hyperftir._model.grid import USUAL_TILE, Grid, Tiling
from hyperftir._version import __version__

FORMAT_VERSION = 3
SPECTRA, INTERFEROGRAMS = "spectra", "interferograms"
CUBES = ("absorbance", "transmittance", "single_beam", "phase")
MAPS = {"zpd": "float32", "centreburst": "float32", "pixel_flags": "uint16"}
GASES = ("water", "co2")
AMOUNTS, GAS_CURVES = (tuple(f"{gas}_{what}" for gas in GASES) for what in ("amount", "reference"))
# The small arrays that steps leave beside a cube, with their dimensions. A step's second use adds "_2" to the name.
_RESULTS: dict[str, tuple[str, ...]] = {
    **dict.fromkeys((*GAS_CURVES, "emsc_reference", "mie_reference"), ("wavenumber",)),
    "centres": ("cluster", "wavenumber"),
    "cluster_means": ("cluster", "wavenumber"),
    "cluster_pixels": ("cluster",),
    "mie_unfitted": (),
}
# Ends the name of an attribute that keeps a reference, or centres, whole, once the cube has lost some of its bands
UNCUT = "_uncut"
VISIBLE_IMAGES = ("visible", "visible_captured", "visible_overview")
# Where each pixel is on the detector. Through these a slice of a mosaic still finds its background.
DETECTOR = {"y": "detector_row", "x": "detector_column"}


class Status(enum.IntEnum):
    """The values of a store's `tile_status`."""

    COMPLETE = 0
    MISSING = 1
    CUT = 2
    DAMAGED = 3
    # From here on a tile keeps its data, but they are not to be trusted.
    ZEROS = 4
    ZPD_OUT_OF_REACH = 5
    CLIPPED = 6
    SPIKE = 7
    DUPLICATE = 8


def has_data(status: Array | int) -> Array:
    return np.asarray((status == Status.COMPLETE) | (status > Status.DAMAGED))


def dims_of_result(name: object) -> tuple[str, ...] | None:
    """The dimensions of a small array that a step leaves beside a cube. None if no step leaves one of this name."""
    return _RESULTS.get(re.sub(r"(?<=_reference)_\d+$", "", str(name)))


ATTRS: dict[str, dict[str, Any]] = {
    "interferogram": {"long_name": "interferogram"},
    "absorbance": {"long_name": "absorbance", "units": "1"},
    "transmittance": {"long_name": "transmittance", "units": "1"},
    "single_beam": {"long_name": "single beam", "units": "arbitrary"},
    "phase": {"long_name": "phase", "units": "rad"},
    "zpd": {"long_name": "ZPD, from its nominal place", "units": "samples"},
    "centreburst": {"long_name": "centreburst amplitude", "units": "arbitrary"},
    "pixel_flags": {
        "long_name": "what the checks found in each pixel",
        "flag_masks": list(MEANINGS.values()),
        "flag_meanings": " ".join(MEANINGS),
    },
    "nonlinearity": {"long_name": "the detector's non-linearity, c in x + c x^2", "units": "1/V"},
    "water_amount": {"long_name": "water vapour that was removed, in times of its reference", "units": "1"},
    "co2_amount": {"long_name": "CO2 that was removed, in times of its reference", "units": "1"},
    "water_reference": {"long_name": "absorbance of water vapour", "units": "1"},
    "co2_reference": {"long_name": "absorbance of CO2", "units": "1"},
    "residual": {"long_name": "RMS of what denoising removed, in times of the usual noise", "units": "1"},
    "mask": {"long_name": "mask", "flag_values": [0, 1], "flag_meanings": "masked kept"},
    "emsc_scale": {"long_name": "the reference's factor in EMSC", "units": "1"},
    "mie_scale": {"long_name": "the pure spectrum's factor in the Mie correction", "units": "1"},
    "mie_residual": {"long_name": "RMS of what the Mie correction's fit leaves", "units": "1"},
    "mie_iterations": {"long_name": "the best iteration of the Mie correction"},
    "mie_unfitted": {"long_name": "pixels that the Mie correction could not fit"},
    "cluster": {"long_name": "cluster"},
    "cluster_pixels": {"long_name": "pixels in each cluster"},
    "scores": {"long_name": "scores on the loadings"},
    "loadings": {"long_name": "the mean spectrum, and then the components"},
    "opd": {"long_name": "optical path difference", "units": "cm"},
    "wavenumber": {"long_name": "wavenumber", "units": "cm-1"},
    "y": {"long_name": "y, from the top edge", "units": "µm"},
    "x": {"long_name": "x, from the left edge", "units": "µm"},
    "tile_status": {
        "long_name": "state of each tile",
        "flag_values": [int(status) for status in Status],
        "flag_meanings": " ".join(status.name.lower() for status in Status),
    },
}


@dataclass(frozen=True, eq=False)
class Labels:
    """All of a cube but its values. `axis` is its path differences or its wavenumbers.

    `own_attrs` are those of any array that ATTRS does not describe rightly. `results` are what steps left beside it.
    A compact cube has `loadings` on (component, wavenumber), and its tiles hold their scores.
    """

    variable: str
    axis: Array
    y: Array
    x: Array
    attrs: Mapping[str, Any]
    dtype: str = "float32"
    own_attrs: Mapping[str, Mapping[str, Any]] = field(default_factory=dict)
    results: Mapping[str, Array] = field(default_factory=dict)
    loadings: Array | None = None
    in_micrometres: bool = True
    # A list of spectra, laid out as one row of pixels
    is_table: bool = False

    @property
    def stored(self) -> str:
        """The array that holds the tiles."""
        return self.variable if self.loadings is None else "scores"

    @property
    def depth(self) -> int:
        return len(self.axis if self.loadings is None else self.loadings)

    @property
    def content(self) -> str:
        return INTERFEROGRAMS if self.variable == "interferogram" else SPECTRA

    @property
    def coords(self) -> dict[str, Array]:
        return {"opd" if self.content == INTERFEROGRAMS else "wavenumber": self.axis, "y": self.y, "x": self.x}

    def attrs_of(self, name: str) -> dict[str, Any]:
        return dict(self.own_attrs.get(name, ATTRS.get(name, {})))

    @property
    def long_name(self) -> str:
        """What the spectra are, as a plot's axis should say it."""
        return str(self.attrs_of(self.variable).get("long_name", self.variable.replace("_", " ")))

    @property
    def is_rescaled(self) -> bool:
        """Whether a step has made the values something else than the variable's name says, such as a derivative."""
        return bool(self.attrs.get("rescaled"))

    def with_attrs(self, attrs: Mapping[str, Any]) -> "Labels":
        return replace(self, attrs={**self.attrs, **attrs})

    def with_own_attrs(self, name: str, **attrs: Any) -> "Labels":
        """The labels with these attributes added to those of one array."""
        return replace(self, own_attrs={**self.own_attrs, name: self.attrs_of(name) | attrs})

    def with_results(self, results: Mapping[str, Array]) -> "Labels":
        return replace(self, results={**self.results, **results})

    def with_bands(self, bands: slice | Array) -> "Labels":
        """The labels of only these bands."""
        axis = self.axis[bands]
        attrs = attrs_for_bands(self.attrs, axis)
        results = dict(self.results)
        for name, values in self.results.items():
            if "wavenumber" in (dims_of_result(name) or ()):
                results[name] = values[..., bands]
            # Another slide that takes this fit needs it in all the bands that it was used in.
            if (
                name.startswith(("emsc_", "mie_ref", "centres"))
                and len(axis) < len(self.axis)
                and np.isfinite(values).any()
            ):
                attrs.setdefault(name + UNCUT, json.dumps([self.axis.tolist(), values.tolist()]))
        return replace(self, axis=axis, attrs=attrs, results=results)

    @property
    def image_shape(self) -> tuple[int, int]:
        return len(self.y), len(self.x)

    @cached_property
    def tile_numbers(self) -> tuple[Array, Array] | None:
        """The instrument's tile for each row and for each column, where the coordinates still tell."""
        taken = Acquisition.from_attrs(self.attrs)
        if not (taken and self.in_micrometres):
            return None
        numbers = []
        for centres, side, count in zip((self.y, self.x), taken.tile_shape, taken.grid.shape, strict=True):
            size = side * taken.pixel_size
            # The last bin may reach so far past the slide's edge that its centre does too.
            last_begins = centres[-2:].mean() if len(centres) > 1 else 0
            if centres[0] < 0 or last_begins >= size * count:
                return None
            numbers.append(np.minimum(np.floor(centres / size).astype(np.intp), count - 1))
        return numbers[0], numbers[1]

    @property
    def tiling(self) -> Tiling:
        """The pixels that were measured at once, or if that is not known, squares of the usual size."""
        if self.is_table:
            return Tiling.of(Grid(self.image_shape, (1, USUAL_TILE**2)))
        if self.tile_numbers is None:
            return Tiling.of(Grid(self.image_shape, (USUAL_TILE, USUAL_TILE)))
        return Tiling(*(tuple(edges_of_runs(numbers)) for numbers in self.tile_numbers))


def identity(content: str) -> dict[str, Any]:
    """The attributes that mark a dataset or a store as ours."""
    return {
        "hyperftir_content": content,
        "hyperftir_format_version": FORMAT_VERSION,
        "hyperftir_version": __version__,
    }


def labels_of(acquisition: Acquisition, source: object, variable: str, axis: Array) -> Labels:
    """The labels of a whole measurement."""
    y, x = ((np.arange(size) + 0.5) * acquisition.pixel_size for size in acquisition.image_shape)
    return Labels(variable, axis, y, x, {**acquisition.attrs(), "source": str(source)})


def inherited_attrs(variable: str, attrs: Mapping[str, Any]) -> dict[str, Any]:
    """What the cube's own array repeats of the dataset's attributes.

    A single beam is a background only for the recipe that made it, and must still say so as a DataArray.
    """
    return dict(attrs) if variable == "single_beam" else {}


def storable(attrs: Mapping[str, Any]) -> dict[str, Any]:
    """The attributes as they are stored. An archive keeps its source's path to the byte, to find its background."""
    if attrs.get("hyperftir_content") == INTERFEROGRAMS:
        return dict(attrs)
    return {key: encodable(value) if isinstance(value, str) else value for key, value in attrs.items()}


def attrs_for_bands(attrs: Mapping[str, Any], wavenumbers: Array) -> dict[str, Any]:
    """The attributes, with `first_bin` and `bands` made true of these wavenumbers or else dropped."""
    if "first_bin" not in attrs:
        return dict(attrs)
    try:
        step = 1 / (attrs["fft_length"] * attrs["opd_step"]) if "fft_length" in attrs else attrs["vendor_step"]
        first = round(wavenumbers[0] / step)
        if np.abs(wavenumbers / step - first - np.arange(len(wavenumbers))).max() < 0.01:
            return {**attrs, "first_bin": first, "bands": len(wavenumbers)}
    except (KeyError, TypeError, ValueError, ArithmeticError):
        pass
    return {key: value for key, value in attrs.items() if key not in ("first_bin", "bands")}


def fill_value(dtype: DTypeLike) -> float:
    """What a map of this type holds where it has no data."""
    return {"f": np.nan, "i": -1}.get(np.dtype(dtype).kind, 0)
