"""Image pyramids, for both OME formats."""

from collections.abc import Sequence
from itertools import pairwise, product

import numpy as np

from hyperftir._arrays import Array, spans
from hyperftir._cube.reader import Cube
from hyperftir._export.tiled import TiledImage
from hyperftir._progress import progress_of
from hyperftir._system.parallel import in_order

BLOCK = (32, 512, 512)
TILE = 256
_HALVED = (16, TILE, TILE)


def level_shapes(shape: tuple[int, int, int]) -> list[tuple[int, int, int]]:
    """Halved at least once, and until the image fits in one tile."""
    shapes = [shape]
    while max(shapes[-1][1:]) > (TILE if len(shapes) > 1 else 1):
        bands, height, width = shapes[-1]
        shapes.append((bands, -(-height // 2), -(-width // 2)))
    return shapes


def _halved(plane: Array) -> Array:
    """The mean of each 2 x 2 pixels that have data."""
    if not (plane.shape[0] % 2 or plane.shape[1] % 2):
        pairs = plane[::2] + plane[1::2]
        plain = (pairs[:, ::2] + pairs[:, 1::2]) * np.float32(0.25)
        if np.isfinite(plain).all():
            return np.asarray(plain)
    padded = np.pad(plane, [(0, size % 2) for size in plane.shape], constant_values=np.nan)
    corners = np.stack([padded[row::2, column::2] for row in (0, 1) for column in (0, 1)])
    known = np.isfinite(corners)
    with np.errstate(invalid="ignore"):
        return np.asarray(np.where(known, corners, 0).sum(axis=0) / known.sum(axis=0, dtype=np.float32))


def _halved_block(block: Array) -> Array:
    with np.errstate(all="ignore"):
        return np.stack([_halved(plane) for plane in block])


def fill(cube: Cube, levels: Sequence[TiledImage]) -> None:
    """Each level is made from the one before, read back from the output, so that none is held in memory."""
    for index, block in cube.blocks():
        levels[0][index] = block
    for finer, level in pairwise(levels):
        cuts = [spans(0, size, step) for size, step in zip(level.shape, _HALVED, strict=True)]
        indexes = list(product(*cuts))
        blocks = (finer[b, slice(2 * y.start, 2 * y.stop), slice(2 * x.start, 2 * x.stop)] for b, y, x in indexes)
        with progress_of(f"The pyramid at {level.shape[2]} x {level.shape[1]}", "blocks") as progress:
            for done, ((bands, rows, columns), block) in enumerate(
                zip(indexes, in_order(_halved_block, blocks), strict=True), 1
            ):
                level[bands, rows, columns] = block
                if len(indexes) > 1:
                    progress(done, len(indexes))
