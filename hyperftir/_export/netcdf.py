"""netCDF-4, with the cube's coordinates, maps and attributes."""

from pathlib import Path

import h5netcdf
import numpy as np

from hyperftir._arrays import patches
from hyperftir._cube.reader import Cube
from hyperftir._model.labels import inherited_attrs


def write(cube: Cube, path: Path) -> None:
    labels = cube.labels
    dtype = "float64" if cube.dtype == np.float64 else "float32"
    with h5netcdf.File(path, "w") as file:
        file.attrs.update(labels.attrs)
        file.dimensions = {name: len(values) for name, values in labels.coords.items()}
        for name, values in labels.coords.items():
            file.create_variable(name, (name,), data=values).attrs.update(labels.attrs_of(name))
        chunks = tuple(min(size, side) for size, side in zip(cube.shape, (32, 32, 128), strict=True))
        variable = file.create_variable(cube.variable, tuple(labels.coords), dtype, chunks=chunks, fillvalue=np.nan)
        variable.attrs.update(labels.attrs_of(cube.variable) | inherited_attrs(cube.variable, labels.attrs))
        for index, block in cube.blocks(dtype=dtype):
            variable[index] = block
        for name, image in cube.maps.items():
            fill = np.nan if np.dtype(image.dtype).kind == "f" else None
            variable = file.create_variable(name, ("y", "x"), image.dtype, fillvalue=fill)
            variable.attrs.update(labels.attrs_of(name))
            for ys, xs in patches(cube.shape[1:], 2**23):
                variable[ys, xs] = image.read(ys, xs)
