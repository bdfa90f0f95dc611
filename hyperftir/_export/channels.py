"""Band maps as the named channels of an export."""

from collections.abc import Sequence
from dataclasses import replace
from functools import partial

import numpy as np
import xarray as xr

from hyperftir._arrays import Array
from hyperftir._cleaning.band_maps import Band, BandMap, combined, weighted
from hyperftir._cube.axes import Axis
from hyperftir._cube.lazy import lazy_variable
from hyperftir._cube.reader import Cube


def band_channels(cube: Cube, bands: Sequence[Band]) -> Cube:
    """A cube whose planes are these maps, in the order given. It reads only the bands that they need."""
    maps = list(dict.fromkeys(map(BandMap.parse, bands)))
    weights = [each.weights(cube.wavenumbers, cube.name) for each in maps]
    sizes = {"wavenumber": len(maps), "y": len(cube.y), "x": len(cube.x)}
    variable = lazy_variable(sizes, "float32", partial(_read, cube, weights), {"long_name": "band maps"}, {})
    attrs = {key: value for key, value in cube.labels.attrs.items() if key not in ("first_bin", "bands")}
    axes = (
        Axis(np.arange(len(maps), dtype=float), np.arange(len(maps)), physical=True),
        *(axis._replace(positions=np.arange(len(axis.values))) for axis in cube.axes[1:]),
    )
    dataset = xr.Dataset({"band_maps": variable}, attrs=attrs)
    return replace(cube, dataset=dataset, key="band_maps", axes=axes, channels=tuple(each.name for each in maps))


def _read(cube: Cube, weights: list[list[tuple[slice, Array]]], maps: slice, rows: slice, columns: slice) -> Array:
    planes = (combined(*(weighted(cube[span, rows, columns], each) for span, each in terms)) for terms in weights[maps])
    return np.array(list(planes), np.float32)
