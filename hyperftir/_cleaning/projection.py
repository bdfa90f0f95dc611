"""Projecting pixels on components, and rebuilding their spectra."""

from collections.abc import Iterator
from typing import NamedTuple

import numpy as np

from hyperftir._arrays import Array, on_host, spans
from hyperftir._cleaning.components import Components
from hyperftir._cleaning.pixels import MOST_MISSING, beside

# Values at a time. On a CPU they stay in its cache from one step to the next.
_VALUES = 2**20
# A pixel takes the rare components if one of its scores on them is so many times an ordinary pixel's.
_RARE_SCORE = 5.0
# An opaque pixel has so many times the usual noise in most bands, and that is over this share of the cube's values.
_OPAQUE_NOISE, _OPAQUE_SHARE = 8.0, 0.01


class Denoised(NamedTuple):
    """`scores` are (1 + components, pixels), the first of them 1. `residual` is an RMS in units of the noise."""

    scores: Array
    residual: Array


class Projected(NamedTuple):
    """`filled` are the pixels with their gaps filled from the `scores`. Gaps are `missing`, in these `bands`."""

    scores: Array
    filled: Array
    bands: Array
    missing: Array


class Projector:
    """The components, where the pixels are. Blocks are (bands, pixels)."""

    def __init__(self, components: Components, like: Array) -> None:
        self.components, self._bands = components, beside(like, np.flatnonzero(components.bands), np.intp)
        analysis = components.directions / components.noise
        self.loadings, self._analysis = beside(like, components.loadings), beside(like, analysis)
        self._offsets = beside(like, on_host(self._analysis).astype(np.float64) @ components.mean)[:, None]
        self._weights = beside(like, components.noise**-2.0 / len(components.noise))

    def parts(self, block: Array) -> Iterator[tuple[slice, Array]]:
        """A few pixels at a time, on the components' bands."""
        for pixels in spans(0, block.shape[1], max(64, _VALUES // len(block) // 64 * 64)):
            yield pixels, block[:, pixels] if self.components.bands.all() else block[:, pixels][self._bands]

    def project(self, part: Array) -> Projected:
        """A pixel with too many gaps has NaN scores."""
        bands = np.flatnonzero(~(part < self.components.ceiling).all(axis=1))
        missing = ~(part[bands] < self.components.ceiling)
        if len(bands):
            part = part.copy()
            part[bands] = np.where(missing, self.loadings[0, bands][:, None], part[bands])
        scores = np.empty_like(part, order="C", shape=(len(self.loadings), part.shape[1]))
        scores[0], scores[1:] = 1, self._analysis @ part - self._offsets
        if len(bands):
            counts = missing.sum(axis=0)
            gappy = np.flatnonzero((counts > 0) & (counts <= MOST_MISSING * len(part)))
            if len(gappy) and len(scores) > 1:
                scores[1:, gappy] = self._least_squares(scores[1:, gappy], bands, missing[:, gappy])
            scores = np.where(counts > MOST_MISSING * len(part), np.nan, scores)
            part[bands] = np.where(missing, self.loadings[:, bands].T @ scores, part[bands])
        return Projected(scores, part, bands, missing)

    def _least_squares(self, scores: Array, bands: Array, missing: Array) -> Array:
        """From the scores with each gap at the mean, to those on only the bands that each pixel has."""
        rows, count = np.flatnonzero(missing.any(axis=1)), len(scores)
        analysis, loadings = self._analysis[:, bands[rows]], self.loadings[1:, bands[rows]]
        whole = beside(scores, (1 + 1e-6) * np.eye(count))
        for some in spans(0, scores.shape[1], max(1, 4 * _VALUES // (count * (count + len(rows))))):
            lost = (analysis * missing[rows, some].T[:, None]) @ loadings.T
            scores[:, some] = np.linalg.solve(whole - lost, scores[:, some].T[:, :, None])[:, :, 0].T
        return scores

    def is_opaque(self, residuals: Array) -> Array:
        """Of pixels on the host. Noise is rough from band to band, and another material is not."""
        roughness = abs(np.diff(residuals, 2, axis=0))
        is_noisy = np.median(roughness / self.components.noise[1:-1, None], axis=0) > _OPAQUE_NOISE / 2
        return np.asarray(is_noisy & (np.median(roughness, axis=0) > _OPAQUE_SHARE * self.components.size))

    def denoise(self, block: Array, wanted: Array, *, in_place: bool) -> Denoised:
        """In place, gaps stay as they are, and so do pixels that are opaque or not `wanted`."""
        found = Denoised(*(np.empty_like(block, shape=(*n, block.shape[1])) for n in ([len(self.loadings)], [])))
        rare = len(self.components.spreads)
        limits = beside(block, _RARE_SCORE * self.components.spreads)[:, None]
        for pixels, part in self.parts(block):
            scores, given, bands, missing = self.project(part)
            if rare:
                scores[-rare:] *= (np.abs(scores[-rare:]) > limits).any(axis=0)
            rebuilt = self.loadings.T @ scores
            left = given - rebuilt
            left *= left
            found.scores[:, pixels], found.residual[pixels] = scores, np.sqrt(self._weights @ left)
            if not in_place:
                continue
            residual = on_host(found.residual[pixels])
            kept, doubtful = ~wanted[pixels] | np.isnan(residual), np.flatnonzero(residual > _OPAQUE_NOISE)
            if doubtful.size:
                at = beside(block, doubtful, np.intp)
                kept[doubtful] |= self.is_opaque(on_host(given[:, at] - rebuilt[:, at]))
            if kept.any():
                at = beside(block, np.flatnonzero(kept), np.intp)
                rebuilt[:, at] = part[:, at]
            rebuilt[bands] = np.where(missing, part[bands], rebuilt[bands])
            block[:, pixels][slice(None) if self.components.bands.all() else self._bands] = rebuilt
        return found
