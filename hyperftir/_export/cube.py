"""A part of a store, read a block at a time."""

import operator
from collections.abc import Iterator
from typing import BinaryIO

import numpy as np

from hyperftir._arrays import Array, spans
from hyperftir._errors import HyperftirError
from hyperftir._io.labels import pixel_centres
from hyperftir._io.store_reading import SpectraStore
from hyperftir._recipe.options import checked_range

Index = tuple[slice, slice, slice]
Region = tuple[int, int, int, int]
_BLOCK_VALUES = 2**23


class Cube:
    """Indexed from its own first band and top left pixel. `region` is (x, y, width, height) in pixels."""

    def __init__(
        self,
        store: SpectraStore,
        wavenumber_range: tuple[float, float] | None = None,
        region: Region | None = None,
    ) -> None:
        self.store, self.variable = store, store.variable
        if store.cube.dtype.kind == "c":
            raise HyperftirError(
                f"{store.path}: holds complex spectra. Open it with xarray, or convert with a phase correction."
            )
        low, high = checked_range((-np.inf, np.inf) if wavenumber_range is None else wavenumber_range)
        slack = 0.01 / (store.attrs["fft_length"] * store.attrs["opd_step"])
        bands = np.flatnonzero((store.wavenumbers >= low - slack) & (store.wavenumbers <= high + slack))
        if not bands.size:
            raise HyperftirError(
                f"{store.path}: no band lies between {low:g} and {high:g} cm-1. It runs from "
                f"{store.wavenumbers[0]:.1f} to {store.wavenumbers[-1]:.1f}. Choose another --range."
            )
        rows, columns = store.acquisition.image_shape
        x, y, width, height = map(operator.index, (0, 0, columns, rows) if region is None else region)
        if not (0 <= x < x + width <= columns and 0 <= y < y + height <= rows):
            raise HyperftirError(
                f"{store.path}: {width} x {height} pixels from x={x}, y={y} do not lie within its {columns} x {rows}. "
                "Count pixels from 0 at the top left."
            )
        self.origin, self.shape = (int(bands[0]), y, x), (len(bands), height, width)
        centres = pixel_centres(store.acquisition)
        self.wavenumbers, self.y, self.x = (
            store.wavenumbers[bands],
            centres["y"][y : y + height],
            centres["x"][x : x + width],
        )
        self.pixel_size = store.acquisition.pixel_size

    def __getitem__(self, index: Index) -> Array:
        bounds = (span.indices(size)[:2] for span, size in zip(index, self.shape, strict=True))
        return self.store.read(
            *(slice(first + a, first + b) for first, (a, b) in zip(self.origin, bounds, strict=True))
        )

    def blocks(self, depth: int | None = None) -> Iterator[tuple[Index, Array]]:
        """Whole tiles, `depth` bands deep (by default a chunk's), in whole rows of the image where those fit."""
        tile_height, tile_width = self.store.acquisition.tile_shape
        planes = depth or self.store.cube.chunks[0]
        tiles = max(1, _BLOCK_VALUES // (min(planes, self.shape[0]) * tile_height * tile_width))
        across = min(tiles, self.store.acquisition.tiles_across)
        steps = planes, tiles // across * tile_height, across * tile_width
        cuts = [
            [slice(span.start - first, span.stop - first) for span in spans(first, first + size, step)]
            for first, size, step in zip(self.origin, self.shape, steps, strict=True)
        ]
        for bands in [slice(0, self.shape[0])] if depth else cuts[0]:
            for rows in cuts[1]:
                for columns in cuts[2]:
                    yield (bands, rows, columns), self[bands, rows, columns]

    def write_band_sequential(self, file: BinaryIO) -> None:
        """Little-endian float32 as [band][row][column], from the file's position on."""
        start, (bands, height, width) = file.tell(), self.shape
        for (planes, rows, columns), block in self.blocks():
            whole_rows = block.shape[2] == width
            for band, plane in enumerate(np.ascontiguousarray(block, "<f4"), planes.start):
                for row, run in enumerate([plane] if whole_rows else plane, rows.start):
                    file.seek(start + 4 * ((band * height + row) * width + columns.start))
                    file.write(run.data)
        file.seek(start + 4 * bands * height * width)


class BandStatistics:
    """Each band's mean and standard deviation over the pixels that have data, merged block by block."""

    def __init__(self, bands: int) -> None:
        self.count, self._mean, self._squares = np.zeros((3, bands))

    def add(self, bands: slice, block: Array) -> None:
        for band, plane in enumerate(block, bands.start):
            values = plane[np.isfinite(plane)].astype(np.float64)
            if values.size:
                mean, total = values.mean(), self.count[band] + values.size
                step = mean - self._mean[band]
                values -= mean
                self._squares[band] += (
                    np.square(values, out=values).sum() + step**2 * self.count[band] * values.size / total
                )
                self._mean[band] += step * values.size / total
                self.count[band] = total

    @property
    def mean(self) -> Array:
        return np.where(self.count > 0, self._mean, np.nan)

    @property
    def deviation(self) -> Array:
        return np.sqrt(self._squares / np.where(self.count > 0, self.count, np.nan))
