"""netCDF-4, with the store's coordinates, maps and attributes."""

from pathlib import Path

import h5netcdf
import numpy as np

from hyperftir._arrays import patches
from hyperftir._export.cube import Cube
from hyperftir._io.labels import ATTRS, MAPS


def write(cube: Cube, path: Path) -> None:
    axes = {"wavenumber": cube.wavenumbers, "y": cube.y, "x": cube.x}
    with h5netcdf.File(path, "w") as file:
        file.attrs.update(
            cube.store.attrs | {"first_bin": cube.store.attrs["first_bin"] + cube.origin[0], "bands": cube.shape[0]}
        )
        file.dimensions = {name: len(values) for name, values in axes.items()}
        for name, values in axes.items():
            file.create_variable(name, (name,), data=values).attrs.update(ATTRS[name])
        chunks = tuple(min(size, side) for size, side in zip(cube.shape, (32, 32, 128), strict=True))
        variable = file.create_variable(cube.variable, tuple(axes), "f4", chunks=chunks, fillvalue=np.float32("nan"))
        variable.attrs.update(ATTRS[cube.variable])
        for index, block in cube.blocks():
            variable[index] = block
        _, top, left = cube.origin
        for name in MAPS:
            variable = file.create_variable(name, ("y", "x"), "f4", fillvalue=np.float32("nan"))
            variable.attrs.update(ATTRS[name])
            for ys, xs in patches(cube.shape[1:], 2**23):
                variable[ys, xs] = cube.store.group[name][
                    top + ys.start : top + ys.stop, left + xs.start : left + xs.stop
                ]
