"""Tiled, pyramidal OME-TIFF, for QuPath and Fiji."""

import os
from functools import partial
from io import BufferedRandom, FileIO
from itertools import islice
from pathlib import Path
from typing import Any, BinaryIO

import numpy as np
import tifffile

from hyperftir._arrays import next_power_of_two
from hyperftir._cube.reader import Cube
from hyperftir._export import pyramid
from hyperftir._export.pyramid import TiledImage
from hyperftir._export.targets import pitch_or_warn

# The tags of one band at one level, and its name
_PAGE_BYTES = 512
_LEAST_HOLE = 2**16


class _SkippingZeros(BufferedRandom):
    """A new file in which tiles of zeros are left as holes. tifffile would write each, before it gets its values."""

    _zeros = b""

    def write(self, data: Any, /) -> int:
        # It writes one object again and again, so that is looked at only once.
        if data is not self._zeros:
            if not (isinstance(data, bytes) and len(data) >= _LEAST_HOLE and data == bytes(len(data))):
                return super().write(data)
            self._zeros = data
        self.seek(len(data) - 1, os.SEEK_CUR)
        return len(data) - 1 + super().write(b"\0")  # the last byte makes the file as long as it would be


def _tile(shape: tuple[int, int, int]) -> tuple[int, int, int]:
    side = min(pyramid.TILE, max(16, next_power_of_two(min(shape[1:]))))
    return 1, side, side


def bytes_needed(cube: Cube) -> int:
    return pyramid.padded_bytes(cube, _tile) + _PAGE_BYTES * cube.shape[0] * len(pyramid.level_shapes(cube.shape))


def write(cube: Cube, path: Path) -> None:
    shapes = pyramid.level_shapes(cube.shape)
    sides = [_tile(shape)[1] for shape in shapes]
    metadata: dict[str, Any] = {"axes": "CYX", "Name": cube.title, "Channel": {"Name": cube.band_names}}
    pitch = pitch_or_warn(cube, "OME-TIFF")
    for axis, size in zip("YX", pitch or (), strict=False):
        metadata |= {f"PhysicalSize{axis}": size, f"PhysicalSize{axis}Unit": "µm"}
    with (
        _SkippingZeros(FileIO(path, "w+")) as out,
        tifffile.TiffWriter(out, bigtiff=True, ome=True, byteorder="<") as tiff,
    ):
        for number, (shape, side) in enumerate(zip(shapes, sides, strict=True)):
            role: dict[str, Any] = {"subfiletype": 1} if number else {"subifds": len(shapes) - 1, "metadata": metadata}
            if pitch:
                per_cm = tuple(1e4 / (size * 2**number) for size in pitch[::-1])
                role |= {"resolution": per_cm, "resolutionunit": "CENTIMETER"}
            tiff.write(
                shape=shape, dtype="<f4", tile=(side, side), photometric="minisblack", software="hyperftir", **role
            )
        for image in cube.visible():
            placed = {f"PhysicalSize{axis}": size for axis, size in zip("YX", image.pitch, strict=True)}
            # From the cube's own top left corner
            corner = np.subtract(image.corner, (cube.y[0], cube.x[0])) + np.divide(pitch or 0, 2)
            plane = {"PositionY": corner[0], "PositionX": corner[1], "PositionYUnit": "µm", "PositionXUnit": "µm"}
            about = {"axes": "YXS", "Name": image.name, "Plane": plane, **placed}
            tiff.write(image.rgb, photometric="rgb", compression="zlib", software="hyperftir", metadata=about)
    with path.open("r+b") as file:
        levels = [
            TiledImage(shape, (side, side), partial(_locate, file, offsets, -(-shape[2] // side)))
            for shape, side, offsets in zip(shapes, sides, _tile_offsets(path, cube.shape[0], len(shapes)), strict=True)
        ]
        pyramid.fill(cube, levels)


def _locate(file: BinaryIO, offsets: list[Any], across: int, band: int, row: int, column: int) -> tuple[BinaryIO, int]:
    return file, int(offsets[band][row * across + column])


def _tile_offsets(path: Path, bands: int, levels: int) -> list[list[Any]]:
    """For each level and band, where the tiles lie. As arrays, since a large mosaic has millions."""
    offsets: list[list[Any]] = [[] for _ in range(levels)]
    with tifffile.TiffFile(path, is_ome=False) as tiff:
        tiff.pages.cache = False
        for page in islice(tiff.pages, bands):
            for level, image in zip(offsets, [page, *(page.aspage().pages or [])], strict=True):
                level.append(np.array(image.dataoffsets, np.int64))
    return offsets
