"""A cube of any size, reduced to what fits in a page."""

import math
from dataclasses import dataclass
from itertools import pairwise, product

import numpy as np

from hyperftir._arrays import Array
from hyperftir._cube.reader import Cube, Index
from hyperftir._cube.statistics import BandStatistics, moments
from hyperftir._model.labels import has_data

MOST_IMAGES = 128
_IMAGE_PIXELS = 384**2
_SPECTRUM_VALUES = 1_100_000
_MOST_BANDS = 4096
_LONGEST_SIDE = 2048


def binning_for(shape: tuple[int, ...], pixels: int = _IMAGE_PIXELS) -> int:
    """The least binning that leaves at most so many pixels."""
    factor = max(1, math.isqrt(math.prod(shape) // pixels), -(-max(shape) // _LONGEST_SIDE))
    while math.prod(-(-size // factor) for size in shape) > pixels:
        factor += 1
    return factor


class Binned:
    """Planes averaged over squares of `factor` pixels, leaving out NaN, from blocks in any order."""

    def __init__(self, planes: int, shape: tuple[int, ...], factor: int) -> None:
        self.factor = factor
        self._sum, self._count = np.zeros((2, planes, *(-(-size // factor) for size in shape)), np.float32)

    def add(self, planes: Array | slice, rows: slice, columns: slice, block: Array) -> None:
        self.merge(planes, rows, columns, self.sums(rows, columns, block))

    def sums(self, rows: slice, columns: slice, block: Array) -> tuple[Array, Array]:
        """A block's sums and counts. It changes nothing, so any thread may call it."""
        down, across = (
            np.maximum(np.arange(-(span.start % self.factor), span.stop - span.start, self.factor), 0)
            for span in (rows, columns)
        )

        def summed(values: Array) -> Array:
            if self.factor == 1:
                return values
            if self.factor >= 8:  # then a product with a few rows of ones and zeros is quickest
                first, second = (
                    np.equal.outer(np.searchsorted(edges, np.arange(size), "right") - 1, range(len(edges))).astype(
                        np.float32
                    )
                    for edges, size in zip((down, across), values.shape[1:], strict=True)
                )
                return np.asarray(first.T @ values.astype(np.float32, copy=False) @ second)
            # Whole rows first, which NumPy adds far faster than it does runs within a row
            stripes = [values[:, top:bottom].sum(1, np.float32) for top, bottom in pairwise((*down, values.shape[1]))]
            return np.add.reduceat(np.stack(stripes, axis=1), across, axis=2)

        with np.errstate(all="ignore"):
            totals = summed(block)
            if np.isfinite(totals).all():
                return totals, summed(np.ones((1, *block.shape[1:]), np.float32))
            known = np.isfinite(block)
            return summed(np.where(known, block, 0)), summed(known)

    def merge(self, planes: Array | slice, rows: slice, columns: slice, sums: tuple[Array, Array]) -> None:
        place = [slice(span.start // self.factor, -(-span.stop // self.factor)) for span in (rows, columns)]
        self._sum[planes, *place] += sums[0]
        self._count[planes, *place] += sums[1]

    @property
    def mean(self) -> Array:
        return np.asarray(self._sum / np.where(self._count > 0, self._count, np.float32("nan")))


@dataclass(frozen=True)
class Reduction:
    """`image_bands` and `spectrum_bands` say which of the cube's bands each part holds."""

    image_bands: Array
    images: Binned
    spectrum_bands: Array
    spectra: Binned
    statistics: BandStatistics


def runs(numbers: Array) -> list[slice]:
    """The stretches over which the numbers stay the same."""
    edges = [0, *(np.flatnonzero(np.diff(numbers)) + 1).tolist(), len(numbers)]
    return [slice(*pair) for pair in pairwise(edges)]


def sample_spectra(cube: Cube) -> Array:
    """(bands, pixels): one row from each of a few tiles, spread over the mosaic. A band with no data is NaN."""
    down, across = cube.tile_numbers or (np.arange(len(cube.y)) // 128, np.arange(len(cube.x)) // 128)
    tiles, status = list(product(runs(down), runs(across))), cube.tile_status
    if status is not None:
        tiles = [(ys, xs) for ys, xs in tiles if has_data(status[down[ys.start], across[xs.start]])] or tiles
    rows = []
    for number, index in enumerate(np.linspace(0, len(tiles) - 1, 12).round().astype(int)):
        ys, xs = tiles[index]
        height, width = ys.stop - ys.start, xs.stop - xs.start
        y = ys.start + (5 * number + 3) * height // 12 % height
        rows.append(cube[slice(None), slice(y, y + 1), xs][:, 0, :: 1 + width * cube.shape[0] // 2**19])
    spectra = np.concatenate(rows, axis=1)
    known = np.isfinite(spectra)
    if not known.any():
        return np.zeros((cube.shape[0], 1), np.float32)
    return np.where(known.any(axis=1, keepdims=True), np.where(known, spectra, 0), np.nan)[:, known.any(axis=0)]


def _image_bands(cube: Cube, sample: Array) -> Array:
    """Evenly spread bands, and the mean spectrum's peaks, which even steps would miss."""
    if cube.shape[0] <= MOST_IMAGES:
        return np.arange(cube.shape[0])
    sign = -1 if cube.variable in ("transmittance", "single_beam") else 1
    spectrum = sign * np.nan_to_num(sample.mean(axis=1))
    # A peak is the highest of its neighbourhood, and ranks by its rise from there. scipy.signal is slow to import.
    reach = max(2, len(spectrum) // 100)
    around = np.lib.stride_tricks.sliding_window_view(np.pad(spectrum, reach, "edge"), 2 * reach + 1)
    rise = (spectrum - around.min(axis=1)) * (spectrum == around.max(axis=1))
    strongest = np.argsort(rise)[::-1][:24]
    return np.union1d(strongest, np.linspace(0, cube.shape[0] - 1, MOST_IMAGES - 24).round().astype(int))


def reduce_cube(cube: Cube, sample: Array) -> Reduction:
    """One pass over the whole cube."""
    image_bands = _image_bands(cube, sample)
    spectrum_bands = np.arange(0, cube.shape[0], -(-cube.shape[0] // _MOST_BANDS))
    image = cube.shape[1:]
    images = Binned(len(image_bands), image, binning_for(image))
    spectra = Binned(
        len(spectrum_bands),
        image,
        binning_for(image, min(_IMAGE_PIXELS // 4, _SPECTRUM_VALUES // len(spectrum_bands))),
    )
    statistics = BandStatistics(cube.shape[0])

    def reduced(index: Index, block: Array) -> tuple[Array, list[tuple[Binned, Array, tuple[Array, Array]]]]:
        (bands, rows, columns), parts = index, []
        for binned, kept in ((images, image_bands), (spectra, spectrum_bands)):
            planes = np.flatnonzero((kept >= bands.start) & (kept < bands.stop))
            if planes.size:
                wanted = block if planes.size == len(block) else block[kept[planes] - bands.start]
                parts.append((binned, planes, binned.sums(rows, columns, wanted)))
        return moments(block), parts

    for (bands, rows, columns), (found, parts) in cube.map_blocks(reduced):
        statistics.add(bands, found)
        for binned, planes, sums in parts:
            binned.merge(planes, rows, columns, sums)
    return Reduction(image_bands, images, spectrum_bands, spectra, statistics)
