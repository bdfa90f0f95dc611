"""A background that the caller holds as a dataset, put in a file so that tasks can go on holding only paths."""

import hashlib
import os
from collections.abc import Hashable, Iterator
from contextlib import contextmanager, suppress
from dataclasses import dataclass, replace
from pathlib import Path

import numpy as np
import xarray as xr

from hyperftir._arrays import Array
from hyperftir._backends.blocks import on_host
from hyperftir._background import WAY_OUT, Background, check_geometry
from hyperftir._errors import HyperftirError
from hyperftir._io.acquisition import Acquisition
from hyperftir._io.atomic import replacing, writing
from hyperftir._io.measurement import Measurement
from hyperftir._labelled.traces import only_variable, traces_of


@dataclass(frozen=True)
class SpilledTile:
    path: Path
    shape: tuple[int, int, int]

    def read(self, buffer: Array | None = None) -> Array:
        return np.asarray(np.load(self.path))


def _described(given: xr.Dataset | xr.DataArray, sample: Acquisition) -> tuple[xr.DataArray, Acquisition]:
    if "wavenumber" in getattr(given, "dims", ()):
        theirs = Acquisition.from_attrs(given.attrs)
        array = only_variable(given, "single_beam", "wavenumber", "background").transpose("wavenumber", ...)
        if not theirs or "preset" in given.attrs or array.name != "single_beam" or len(array) != theirs.vendor_bands:
            raise HyperftirError(
                "convert takes a background's interferograms, or the vendor's whole single beam. "
                "Use to_spectra for others."
            )
        return array, theirs
    traces = traces_of(given, "background")
    points, zpd, step = traces.sampling
    return traces.array, replace(traces.acquisition or sample, points=points, zpd_index=round(zpd), opd_step=step)


@contextmanager
def spilled(given: xr.Dataset | xr.DataArray, measurement: Measurement, output: Path) -> Iterator[Background]:
    sample = measurement.acquisition
    array, theirs = _described(given, sample)
    name = str(given.attrs.get("source", "given in memory"))
    check_geometry(name, theirs, sample)
    sides: dict[Hashable, int] = dict(zip("yx", sample.tile_shape, strict=True))
    if any(array.sizes[dim] not in (1, sides.get(dim)) for dim in array.dims[1:]):
        raise HyperftirError(f"{name}: the background is {dict(array.sizes)}, and a tile is {sides}. {WAY_OUT}")
    variable = array.variable.squeeze([dim for dim in array.dims[1:] if array.sizes[dim] == 1])
    values = on_host(variable.set_dims({array.dims[0]: len(array), **sides}).compute().data)
    values = np.ascontiguousarray(values, np.float32)
    # Named and dated by its content, so that a resumed run knows it for the same input or a changed one
    path = output.with_name(f"{output.name}.background-{hashlib.sha256(values.data).hexdigest()[:16]}.npy")
    with writing(path):
        path.parent.mkdir(parents=True, exist_ok=True)
        with replacing(path) as temporary:
            with temporary.open("wb") as file:
                np.save(file, values)
            os.utime(temporary, (1e9, 1e9))
    try:
        tile = SpilledTile(path, (len(values), *sample.tile_shape))
        yield Background(Path(name), theirs, tile, is_single_beam=array.dims[0] == "wavenumber")
    finally:
        with suppress(OSError):
            path.unlink()
