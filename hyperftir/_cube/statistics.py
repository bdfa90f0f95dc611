"""Statistics of a cube, gathered as its blocks go by."""

import numpy as np

from hyperftir._arrays import Array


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
