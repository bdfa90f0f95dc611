"""OME-Zarr 0.5 with a pyramid, for napari."""

import math
from contextlib import ExitStack, closing
from pathlib import Path
from typing import Any, BinaryIO

import numpy as np
import zarr

from hyperftir._arrays import even_step
from hyperftir._cube.reader import Cube
from hyperftir._errors import warn
from hyperftir._export import pyramid
from hyperftir._export.limits import pitch_or_warn
from hyperftir._export.tiled import TiledImage
from hyperftir._store.shard import with_checksum

_CHUNK = (8, pyramid.TILE, pyramid.TILE)
_ABSENT = 2**64 - 1


def write(cube: Cube, path: Path) -> None:
    shapes = pyramid.level_shapes(cube.shape)
    group = zarr.create_group(path, zarr_format=3, attributes=_attributes(cube, len(shapes)))
    with ExitStack() as stack:
        levels = []
        for number, shape in enumerate(shapes):
            shards = stack.enter_context(closing(_Shards(path / str(number), shape)))
            group.create_array(
                str(number),
                shape=shape,
                dtype="float32",
                chunks=shards.chunk,
                shards=shards.shard,
                compressors=None,
                fill_value=np.nan,
                dimension_names=("c" if cube.channels else "wavenumber", "y", "x"),
            )
            shards.lay_out()
            levels.append(TiledImage(shape, (shards.chunk[1], shards.chunk[2]), shards.locate))
        pyramid.fill(cube, levels)


def _attributes(cube: Cube, levels: int) -> dict[str, Any]:
    step = None if cube.channels else even_step(cube.wavenumbers) if cube.shape[0] > 1 else 1.0
    if step is None and not cube.channels:
        warn(
            f"{cube.name}: its bands are unevenly spaced, and an OME-Zarr axis is even. That axis counts the bands, "
            "and the attribute `wavenumbers` lists them. Every other format keeps them on the bands themselves."
        )
    pitch = pitch_or_warn(cube, "OME-Zarr")
    sizes, firsts = (pitch, (cube.y[0], cube.x[0])) if pitch else ((1.0, 1.0), (0.5, 0.5))
    datasets = []
    for number in range(levels):
        centre = [float(first + size * (2**number - 1) / 2) for first, size in zip(firsts, sizes, strict=True)]
        transforms = [
            {"type": "scale", "scale": [step or 1.0, *(size * 2**number for size in sizes)]},
            {"type": "translation", "translation": [float(cube.wavenumbers[0]) if step else 0.0, *centre]},
        ]
        datasets.append({"path": str(number), "coordinateTransformations": transforms})
    # A type of its own: as "channel", a viewer would make one layer for each band.
    axes = [{"name": "wavenumber", "type": "spectral"} | ({"unit": "cm-1"} if step else {})]
    axes = [{"name": "c", "type": "channel"}] if cube.channels else axes
    axes += [{"name": name, "type": "space"} | ({"unit": "micrometer"} if pitch else {}) for name in "yx"]
    image = {"name": cube.variable, "axes": axes, "datasets": datasets, "type": "mean"}
    window = {"min": 0, "max": 1, "start": 0, "end": 1}
    channels = [{"label": name, "color": "FFFFFF", "window": window} for name in cube.channels]
    return {
        "ome": {"version": "0.5", "multiscales": [image]} | ({"omero": {"channels": channels}} if channels else {}),
        "hyperftir": dict(cube.labels.attrs),
        "wavenumbers": cube.wavenumbers.tolist(),
    }


class _Shards:
    """One level's files. Zarr would rewrite a whole shard for each block that touches it."""

    def __init__(self, folder: Path, shape: tuple[int, int, int]) -> None:
        self.chunk = tuple(min(size, side) for size, side in zip(shape, _CHUNK, strict=True))
        self._folder, self._chunks = folder, -(-np.array(shape) // self.chunk)
        self._per_shard = np.minimum(self._chunks, np.array(pyramid.BLOCK) // _CHUNK).tolist()
        self.shard = tuple(count * side for count, side in zip(self._per_shard, self.chunk, strict=True))
        self._indexes: dict[tuple[int, ...], list[Any]] = {}
        self._open: tuple[tuple[int, ...], BinaryIO] | None = None

    def _path(self, key: tuple[int, ...]) -> Path:
        return self._folder.joinpath("c", *map(str, key))

    def lay_out(self) -> None:
        """Give each file its length and its index."""
        size = 4 * math.prod(self.chunk)
        for key in np.ndindex(*(-(-self._chunks // self._per_shard))):
            counts = np.minimum(self._per_shard, self._chunks - np.multiply(key, self._per_shard))
            index = np.full((*self._per_shard, 2), _ABSENT, "<u8")
            present = index[tuple(map(slice, counts))]
            present[..., 0], present[..., 1] = size * np.arange(counts.prod()).reshape(counts), size
            self._path(key).parent.mkdir(parents=True, exist_ok=True)
            with self._path(key).open("wb") as file:
                file.seek(size * int(counts.prod()))
                file.write(with_checksum(index.tobytes()))
            self._indexes[key] = index[..., 0].tolist()

    def locate(self, band: int, row: int, column: int) -> tuple[BinaryIO, int]:
        run, plane = divmod(band, self.chunk[0])
        key, (i, j, k) = zip(*map(divmod, (run, row, column), self._per_shard), strict=True)
        if self._open is None or self._open[0] != key:
            self.close()
            self._open = key, self._path(key).open("r+b")
        return self._open[1], self._indexes[key][i][j][k] + 4 * plane * self.chunk[1] * self.chunk[2]

    def close(self) -> None:
        if self._open:
            self._open[1].close()
            self._open = None
