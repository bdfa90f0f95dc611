"""A cube as little-endian float32 in the order [band][row][column], which ENVI and MATLAB share."""

from typing import BinaryIO

import numpy as np

from hyperftir._cube.reader import Cube


def write_band_sequential(cube: Cube, file: BinaryIO) -> None:
    """From the file's position on."""
    start, (bands, height, width) = file.tell(), cube.shape
    for (planes, rows, columns), block in cube.blocks():
        whole_rows = block.shape[2] == width
        for band, values in enumerate(block, planes.start):
            plane = np.ascontiguousarray(values, "<f4")
            for row, run in enumerate([plane] if whole_rows else plane, rows.start):
                file.seek(start + 4 * ((band * height + row) * width + columns.start))
                file.write(run.data)
    file.seek(start + 4 * bands * height * width)
