"""A MATLAB 5 file in the layout that Quasar opens.

scipy.io.savemat needs each array in memory. MATLAB's column-major (pixels, bands) is band-sequential
order, so the large arrays are streamed behind a matrix header instead.
"""

import math
import struct
from collections.abc import Iterator
from contextlib import contextmanager
from pathlib import Path
from typing import BinaryIO

import numpy as np

from hyperftir._cube.reader import Cube
from hyperftir._errors import HyperftirError, byte_size
from hyperftir._export.band_sequential import write_band_sequential

MAX_ARRAY_BYTES = 2**31 - 256
_INT8, _INT32, _UINT32, _MATRIX = 1, 5, 6, 14
# MATLAB's class and the data's type, by the size of a value: characters, single and double
_KINDS = {2: (4, 4), 4: (7, 7), 8: (6, 9)}


def _element(kind: int, data: bytes) -> bytes:
    return struct.pack("<II", kind, len(data)) + data + bytes(-len(data) % 8)


@contextmanager
def _matrix(file: BinaryIO, name: str, shape: tuple[int, int], itemsize: int) -> Iterator[None]:
    """Frame the values that the caller writes."""
    (matlab_class, kind), size = _KINDS[itemsize], math.prod(shape) * itemsize
    head = _element(_UINT32, struct.pack("<II", matlab_class, 0)) + _element(_INT32, struct.pack("<ii", *shape))
    head += _element(_INT8, name.encode()) + struct.pack("<II", kind, size)
    file.write(struct.pack("<II", _MATRIX, len(head) + size + -size % 8) + head)
    yield
    file.write(bytes(-size % 8))


def _write_names(file: BinaryIO, name: str, names: tuple[str, ...]) -> None:
    """A matrix of characters, with a row for each."""
    letters = np.array([list(each.ljust(max(map(len, names))).encode()) for each in names], "<u2")
    with _matrix(file, name, (letters.shape[0], letters.shape[1]), 2):
        file.write(letters.tobytes("F"))


def write(cube: Cube, path: Path) -> None:
    bands, height, width = cube.shape
    pixels = height * width
    if (size := pixels * max(4 * bands, 8)) > MAX_ARRAY_BYTES:
        raise HyperftirError(
            f"{cube.name}: {byte_size(size)} is more than the 2 GiB that a .mat array can hold. "
            "Export less with --range or --region, or export to .hdr, which Quasar and MATLAB open too."
        )
    with path.open("wb") as file:
        file.write(b"MATLAB 5.0 MAT-file, written by hyperftir".ljust(116) + bytes(8) + b"\x00\x01IM")
        with _matrix(file, cube.variable, (pixels, bands), 4):
            write_band_sequential(cube, file)
        if cube.channels:
            _write_names(file, "band", cube.channels)
        else:
            with _matrix(file, "wavenumber", (1, bands), 8):
                file.write(cube.wavenumbers.astype("<f8").data)
        with _matrix(file, "map_x", (pixels, 1), 8):
            file.writelines(cube.x.astype("<f8").data for _ in cube.y)
        with _matrix(file, "map_y", (pixels, 1), 8):
            file.writelines(np.full(width, y, "<f8").data for y in cube.y)
