"""Image pyramids, for both OME formats.

Their uncompressed tiles are laid out first and filled in place, so that a cube is read once, in its own order.
"""

import math
from collections.abc import Callable, Iterator, Sequence
from dataclasses import dataclass
from functools import partial
from itertools import pairwise, product
from typing import BinaryIO

import numpy as np

from hyperftir._arrays import Array, scratch, spans
from hyperftir._cleaning.binning import binned
from hyperftir._cube.reader import Cube, Index
from hyperftir._progress import progress_of
from hyperftir._system.parallel import in_order

BLOCK = (32, 512, 512)
TILE = 256
_HALVED = (16, TILE, TILE)


@dataclass(frozen=True)
class TiledImage:
    """An image of float32 tiles at known places. `locate(band, row, column)` gives a tile's file and offset."""

    shape: tuple[int, int, int]
    tile: tuple[int, int]
    locate: Callable[[int, int, int], tuple[BinaryIO, int]]

    def _bounded(self, index: Index) -> list[slice]:
        return [slice(*span.indices(size)[:2]) for span, size in zip(index, self.shape, strict=True)]

    def _pieces(self, index: Index, block: Array) -> Iterator[tuple[BinaryIO, int, slice, Array]]:
        """Where a piece's first row begins in its file, its columns in its tile, and its part of the block."""
        bands, rows, columns = self._bounded(index)
        height, width = self.tile
        for ys, xs in product(spans(rows.start, rows.stop, height), spans(columns.start, columns.stop, width)):
            (row, top), (column, left) = divmod(ys.start, height), divmod(xs.start, width)
            part = block[
                :, ys.start - rows.start : ys.stop - rows.start, xs.start - columns.start : xs.stop - columns.start
            ]
            for band, piece in enumerate(part, bands.start):
                file, offset = self.locate(band, row, column)
                yield file, offset + 4 * top * width, slice(left, left + piece.shape[1]), piece

    def _rows(self, file: BinaryIO, offset: int, count: int) -> Array:
        rows = scratch("rows of a tile", (count, self.tile[1]), "<f4")
        file.seek(offset)
        file.readinto(rows.data)  # type: ignore[attr-defined]
        return rows

    def __setitem__(self, index: Index, values: Array) -> None:
        for file, offset, columns, piece in self._pieces(index, values):
            if piece.shape[1] == self.tile[1]:
                rows = np.ascontiguousarray(piece, "<f4")
            else:
                rows = self._rows(file, offset, len(piece))
                rows[:, columns] = piece
            file.seek(offset)
            file.write(rows.data)

    def __getitem__(self, index: Index) -> Array:
        values = np.empty([span.stop - span.start for span in self._bounded(index)], np.float32)
        for file, offset, columns, piece in self._pieces(index, values):
            piece[...] = self._rows(file, offset, len(piece))[:, columns]
        return values


def level_shapes(shape: tuple[int, int, int]) -> list[tuple[int, int, int]]:
    """Halved at least once, and until the image fits in one tile."""
    shapes = [shape]
    while max(shapes[-1][1:]) > (TILE if len(shapes) > 1 else 1):
        bands, height, width = shapes[-1]
        shapes.append((bands, -(-height // 2), -(-width // 2)))
    return shapes


def fill(cube: Cube, levels: Sequence[TiledImage]) -> None:
    """Each level is made from the one before, read back from the output, so that none is held in memory."""
    for index, block in cube.blocks():
        levels[0][index] = block
    for finer, level in pairwise(levels):
        cuts = [spans(0, size, step) for size, step in zip(level.shape, _HALVED, strict=True)]
        indexes = list(product(*cuts))
        blocks = ((b, finer[b, slice(2 * y.start, 2 * y.stop), slice(2 * x.start, 2 * x.stop)]) for b, y, x in indexes)
        with progress_of(f"The pyramid at {level.shape[2]} x {level.shape[1]}", "blocks") as progress:
            for done, ((bands, rows, columns), block) in enumerate(
                zip(indexes, in_order(partial(_halved, cube.categorical), blocks), strict=True), 1
            ):
                level[bands, rows, columns] = block
                if len(indexes) > 1:
                    progress(done, len(indexes))


def _halved(categorical: list[int], part: tuple[slice, Array]) -> Array:
    planes, block = part
    means = binned(block, 2)
    for plane in set(categorical) & set(range(planes.start, planes.stop)):
        means[plane - planes.start] = block[plane - planes.start, ::2, ::2]
    return means


def padded_bytes(cube: Cube, tile_of: Callable[[tuple[int, int, int]], tuple[int, ...]]) -> int:
    """What all levels and the visible images take, where each level is padded to whole tiles of `tile_of(shape)`."""
    levels = (zip(shape, tile_of(shape), strict=True) for shape in level_shapes(cube.shape))
    values = sum(math.prod(-(-size // side) * side for size, side in level) for level in levels)
    return 4 * values + sum(image.rgb.size for image in cube.visible())
