"""OME-Zarr 0.5 with a pyramid, for napari."""

from pathlib import Path
from typing import Any

import numpy as np
import zarr

from hyperftir._export import pyramid
from hyperftir._export.cube import Cube

_CHUNK = (8, pyramid.TILE, pyramid.TILE)


def write(cube: Cube, path: Path) -> None:
    shapes = pyramid.level_shapes(cube.shape)
    step = 1 / (cube.store.attrs["fft_length"] * cube.store.attrs["opd_step"])
    datasets = []
    for number in range(len(shapes)):
        pitch = cube.pixel_size * 2**number
        centre = [float(first - cube.pixel_size / 2 + pitch / 2) for first in (cube.y[0], cube.x[0])]
        transforms = [
            {"type": "scale", "scale": [step, pitch, pitch]},
            {"type": "translation", "translation": [float(cube.wavenumbers[0]), *centre]},
        ]
        datasets.append({"path": str(number), "coordinateTransformations": transforms})
    # A type of its own: as "channel", a viewer would make one layer for each band.
    axes = [{"name": "wavenumber", "type": "spectral", "unit": "cm-1"}]
    axes += [{"name": name, "type": "space", "unit": "micrometer"} for name in "yx"]
    attributes: dict[str, Any] = {
        "ome": {
            "version": "0.5",
            "multiscales": [{"name": cube.variable, "axes": axes, "datasets": datasets, "type": "mean"}],
        },
        "hyperftir": cube.store.attrs,
    }
    group = zarr.create_group(path, zarr_format=3, attributes=attributes)
    levels: list[Any] = []
    for number, shape in enumerate(shapes):
        chunks = tuple(min(size, side) for size, side in zip(shape, _CHUNK, strict=True))
        shards = tuple(
            min(block, -(-size // chunk) * chunk)
            for size, chunk, block in zip(shape, chunks, pyramid.BLOCK, strict=True)
        )
        levels.append(
            group.create_array(
                str(number),
                shape=shape,
                dtype="float32",
                chunks=chunks,
                shards=shards,
                compressors=None,
                fill_value=np.nan,
                dimension_names=("wavenumber", "y", "x"),
            )
        )
    pyramid.fill(cube, levels)
