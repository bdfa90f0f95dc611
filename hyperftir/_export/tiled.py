"""An image whose uncompressed tiles lie at known places in files, read and written in blocks of any shape.

Both OME formats are laid out first and filled in place, so that a cube can be read in its own order, once.
"""

from collections.abc import Callable, Iterator
from dataclasses import dataclass
from itertools import product
from typing import BinaryIO

import numpy as np

from hyperftir._arrays import Array, scratch, spans
from hyperftir._cube.reader import Index


@dataclass(frozen=True)
class TiledImage:
    """`locate(band, row, column)` gives a tile's file and its offset there. Tiles are float32 of `tile`'s shape."""

    shape: tuple[int, int, int]
    tile: tuple[int, int]
    locate: Callable[[int, int, int], tuple[BinaryIO, int]]

    def _bounded(self, index: Index) -> list[slice]:
        return [slice(*span.indices(size)[:2]) for span, size in zip(index, self.shape, strict=True)]

    def _pieces(self, index: Index, block: Array) -> Iterator[tuple[BinaryIO, int, slice, Array]]:
        """Where a piece's first row begins in its file, its columns in its tile, and its part of the block."""
        (bands, rows, columns), (height, width) = self._bounded(index), self.tile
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
