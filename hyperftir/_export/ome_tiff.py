"""Tiled, pyramidal OME-TIFF, for QuPath and Fiji."""

from collections.abc import Iterator
from dataclasses import dataclass
from pathlib import Path
from typing import Any, BinaryIO

import numpy as np
import tifffile

from hyperftir._arrays import Array, next_power_of_two, spans
from hyperftir._export import pyramid
from hyperftir._export.cube import Cube, Index


@dataclass(frozen=True)
class _TiffLevel:
    """Tiles written in place. TIFF wants band after band, and reading the store so would read it 32 times."""

    file: BinaryIO
    shape: tuple[int, ...]
    side: int
    offsets: list[tuple[int, ...]]

    def _bounded(self, index: Index) -> list[slice]:
        return [slice(*span.indices(size)[:2]) for span, size in zip(index, self.shape, strict=True)]

    def _tiles(self, index: Index) -> Iterator[tuple[int, slice, slice]]:
        """Seek to each tile of a block that begins on a tile's corner, and yield its place in the block."""
        bands, rows, columns = self._bounded(index)
        across = -(-self.shape[2] // self.side)
        for band in range(bands.start, bands.stop):
            for ys in spans(0, rows.stop - rows.start, self.side):
                for xs in spans(0, columns.stop - columns.start, self.side):
                    number = (rows.start + ys.start) // self.side * across + (columns.start + xs.start) // self.side
                    self.file.seek(self.offsets[band][number])
                    yield band - bands.start, ys, xs

    def __setitem__(self, index: Index, values: Array) -> None:
        for band, ys, xs in self._tiles(index):
            tile = np.zeros((self.side, self.side), "<f4")
            tile[: ys.stop - ys.start, : xs.stop - xs.start] = values[band, ys, xs]
            self.file.write(tile.data)

    def __getitem__(self, index: Index) -> Array:
        values = np.empty([span.stop - span.start for span in self._bounded(index)], np.float32)
        for band, ys, xs in self._tiles(index):
            tile = np.frombuffer(self.file.read(4 * self.side**2), "<f4").reshape(self.side, self.side)
            values[band, ys, xs] = tile[: ys.stop - ys.start, : xs.stop - xs.start]
        return values


def write(cube: Cube, path: Path) -> None:
    shapes = pyramid.level_shapes(cube.shape)
    sides = [min(pyramid.TILE, max(16, next_power_of_two(min(shape[1:])))) for shape in shapes]
    metadata = {
        "axes": "CYX",
        "Name": cube.variable,
        **{f"PhysicalSize{axis}": cube.pixel_size for axis in "XY"},
        **{f"PhysicalSize{axis}Unit": "µm" for axis in "XY"},
        "Channel": {"Name": [f"{wavenumber:.3f} cm-1" for wavenumber in cube.wavenumbers]},
    }
    with tifffile.TiffWriter(path, bigtiff=True, ome=True, byteorder="<") as tiff:
        for number, (shape, side) in enumerate(zip(shapes, sides, strict=True)):
            role: dict[str, Any] = {"subfiletype": 1} if number else {"subifds": len(shapes) - 1, "metadata": metadata}
            per_cm = 1e4 / (cube.pixel_size * 2**number)
            tiff.write(
                shape=shape,
                dtype="<f4",
                tile=(side, side),
                photometric="minisblack",
                resolution=(per_cm, per_cm),
                resolutionunit="CENTIMETER",
                **role,
            )
    with path.open("r+b") as file:
        levels = [
            _TiffLevel(file, *level) for level in zip(shapes, sides, _tile_offsets(path, len(shapes)), strict=True)
        ]
        pyramid.fill(cube, levels)


def _tile_offsets(path: Path, levels: int) -> list[list[Any]]:
    """For each level and band, where the tiles lie. As arrays, since a large mosaic has millions."""
    offsets: list[list[Any]] = [[] for _ in range(levels)]
    with tifffile.TiffFile(path, is_ome=False) as tiff:
        tiff.pages.cache = False
        for page in tiff.pages:
            for level, image in zip(offsets, [page, *(page.aspage().pages or [])], strict=True):
                level.append(np.array(image.dataoffsets, np.int64))
    return offsets
