"""Tiled, pyramidal OME-TIFF, for QuPath and Fiji."""

from functools import partial
from pathlib import Path
from typing import Any, BinaryIO

import numpy as np
import tifffile

from hyperftir._arrays import next_power_of_two
from hyperftir._cube.reader import Cube
from hyperftir._export import pyramid
from hyperftir._export.limits import pitch_or_warn
from hyperftir._export.tiled import TiledImage


def write(cube: Cube, path: Path) -> None:
    shapes = pyramid.level_shapes(cube.shape)
    sides = [min(pyramid.TILE, max(16, next_power_of_two(min(shape[1:])))) for shape in shapes]
    names = list(cube.channels) or [f"{wavenumber:.3f} cm-1" for wavenumber in cube.wavenumbers]
    metadata: dict[str, Any] = {"axes": "CYX", "Name": cube.variable, "Channel": {"Name": names}}
    pitch = pitch_or_warn(cube, "OME-TIFF")
    for axis, size in zip("YX", pitch or (), strict=False):
        metadata |= {f"PhysicalSize{axis}": size, f"PhysicalSize{axis}Unit": "µm"}
    with tifffile.TiffWriter(path, bigtiff=True, ome=True, byteorder="<") as tiff:
        for number, (shape, side) in enumerate(zip(shapes, sides, strict=True)):
            role: dict[str, Any] = {"subfiletype": 1} if number else {"subifds": len(shapes) - 1, "metadata": metadata}
            if pitch:
                per_cm = tuple(1e4 / (size * 2**number) for size in pitch[::-1])
                role |= {"resolution": per_cm, "resolutionunit": "CENTIMETER"}
            tiff.write(
                shape=shape, dtype="<f4", tile=(side, side), photometric="minisblack", software="hyperftir", **role
            )
    with path.open("r+b") as file:
        levels = [
            TiledImage(shape, (side, side), partial(_locate, file, offsets, -(-shape[2] // side)))
            for shape, side, offsets in zip(shapes, sides, _tile_offsets(path, len(shapes)), strict=True)
        ]
        pyramid.fill(cube, levels)


def _locate(file: BinaryIO, offsets: list[Any], across: int, band: int, row: int, column: int) -> tuple[BinaryIO, int]:
    return file, int(offsets[band][row * across + column])


def _tile_offsets(path: Path, levels: int) -> list[list[Any]]:
    """For each level and band, where the tiles lie. As arrays, since a large mosaic has millions."""
    offsets: list[list[Any]] = [[] for _ in range(levels)]
    with tifffile.TiffFile(path, is_ome=False) as tiff:
        tiff.pages.cache = False
        for page in tiff.pages:
            for level, image in zip(offsets, [page, *(page.aspage().pages or [])], strict=True):
                level.append(np.array(image.dataoffsets, np.int64))
    return offsets
