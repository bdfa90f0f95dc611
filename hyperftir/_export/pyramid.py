"""Image pyramids, for both OME formats."""

from collections.abc import Sequence
from itertools import pairwise, product

import numpy as np

from hyperftir._arrays import Array, spans
from hyperftir._cube.reader import Cube
from hyperftir._export.tiled import TiledImage

BLOCK = (32, 512, 512)
TILE = 256


def level_shapes(shape: tuple[int, int, int]) -> list[tuple[int, int, int]]:
    """Halved at least once, and until the image fits in one tile."""
    shapes = [shape]
    while max(shapes[-1][1:]) > (TILE if len(shapes) > 1 else 1):
        bands, height, width = shapes[-1]
        shapes.append((bands, -(-height // 2), -(-width // 2)))
    return shapes


def _halved(plane: Array) -> Array:
    """The mean of each 2 x 2 pixels that have data."""
    padded = np.pad(plane, [(0, size % 2) for size in plane.shape], constant_values=np.nan)
    corners = np.stack([padded[row::2, column::2] for row in (0, 1) for column in (0, 1)])
    known = np.isfinite(corners)
    with np.errstate(invalid="ignore"):
        return np.asarray(np.where(known, corners, 0).sum(axis=0) / known.sum(axis=0, dtype=np.float32))


def fill(cube: Cube, levels: Sequence[TiledImage]) -> None:
    """Each level is made from the one before, read back from the output, so that none is held in memory."""
    for index, block in cube.blocks():
        levels[0][index] = block
    for finer, level in pairwise(levels):
        cuts = [spans(0, size, step) for size, step in zip(level.shape, BLOCK, strict=True)]
        for bands, rows, columns in product(*cuts):
            block = finer[bands, slice(2 * rows.start, 2 * rows.stop), slice(2 * columns.start, 2 * columns.stop)]
            level[bands, rows, columns] = np.stack([_halved(plane) for plane in block])
