"""Fitting the components of a whole cube: the common ones on a sample, and then the rare ones on every pixel."""

import math
from dataclasses import replace
from functools import partial

import numpy as np

from hyperftir._arrays import Array, on_host
from hyperftir._cleaning.components import Components, fit_components, orthonormal
from hyperftir._cleaning.pixels import NO_LIGHT, beside
from hyperftir._cleaning.projection import Projector
from hyperftir._cleaning.rare import MOST_RARE, Detector
from hyperftir._cleaning.surveys import Survey, some_of, spread_out
from hyperftir._errors import HyperftirError, log, warn
from hyperftir._system.parallel import one_blas_thread

# The sample is cut down where it would be more than 64 MB.
_SAMPLE_PIXELS, _SAMPLE_VALUES = 2**13, 2**24
_LEAST_TILES, _TILE_SHARE = 16, 1 / 8
# Examples of rare things that are held at once
_POOL = 4096


def _sample(count: int, values: Array, wanted: Array) -> Array:
    block = values.reshape(len(values), -1)
    live = np.flatnonzero(wanted.ravel() & on_host(np.isfinite(block[:: max(1, len(block) // 16)]).any(axis=0)))
    chosen = live[spread_out(count, len(live))]
    return on_host(np.take(block, beside(block, chosen, np.intp), axis=1)).astype(np.float32, copy=False)


def _gather_sample(survey: Survey, bands: int, tile_pixels: int) -> Array:
    pixels, places = min(_SAMPLE_PIXELS, max(2048, _SAMPLE_VALUES // bands)), survey.places
    count = min(len(places), max(_LEAST_TILES, int(_TILE_SHARE * len(places)), math.ceil(pixels / tile_pixels)))
    chosen = some_of(places, count)
    sample = np.hstack(
        [np.empty((bands, 0), np.float32), *survey("sampling", partial(_sample, -(-pixels // len(chosen))), chosen)]
    )
    if sample.shape[1] < pixels // 8 and len(chosen) < len(places):  # those tiles were mostly empty
        sample = sample[:, :0]
        for found in survey("sampling more widely", partial(_sample, pixels // 16), places):
            sample = np.hstack([sample, found]) if sample.shape[1] < pixels else sample
    return sample


def fit_denoising(
    name: str, variable: str, survey: Survey, tile: tuple[int, int, int], count: int | None
) -> Components:
    """`tile` is a tile's shape. Without a `count`, as many components are kept as the data hold."""
    sample = _gather_sample(survey, tile[0], tile[1] * tile[2])
    with one_blas_thread():
        common, sample, spare = fit_components(
            name, sample, NO_LIGHT if variable == "absorbance" else np.inf, count or 0
        )
        detector = Detector.fitted(common, sample)
        pool = [np.empty((len(common.noise) + len(detector.deviations), 0), np.float32)]
        for found in survey("looking for rare pixels", detector.search, survey.places):
            pool += [found] if found.size else []
            if sum(examples.shape[1] for examples in pool) > _POOL:
                pool = [detector.distilled(np.hstack(pool))]
        rare = detector.distilled(np.hstack(pool))[: len(common.noise)].T / common.noise
        directions = orthonormal(np.vstack([common.directions, rare, spare]))
        needed = min(len(common.directions) + len(rare), len(directions))
        components = replace(common, directions=directions[: count or needed])
        if count is None and len(rare):
            scores = Projector(components, sample).project(sample).scores[1 + len(common.directions) :]
            components = replace(components, spreads=1.48 * np.median(abs(scores), axis=1))
    _comment(name, components, count, needed, len(rare))
    return components


def _comment(name: str, components: Components, count: int | None, needed: int, rare: int) -> None:
    kept = len(components.directions)
    if count and kept < count:
        raise HyperftirError(f"{name}: has too few bands or pixels for {count} components. Ask for {kept} at most.")
    if kept < needed:
        warn(f"{name}: {kept} components are kept, and the data hold {needed}. The map `residual` shows what is lost.")
    elif rare == MOST_RARE:
        warn(
            f"{name}: has more kinds of rare pixel than the {MOST_RARE} that are kept, so the faintest are lost. "
            "The map `residual` shows them. Keep the spectra without denoising too."
        )
    log.info(
        "%s: denoising with %d components%s.",
        name,
        kept,
        f", {rare} of them for rare pixels" * (rare > 0 and not count),
    )
    if not components.bands.all():
        log.info("%s: %d bands have too little data to be denoised.", name, (~components.bands).sum())


def attrs_of(components: Components) -> dict[str, int]:
    return {"denoise_components": len(components.directions), "denoise_rare_components": len(components.spreads)}


def full_loadings(components: Components) -> Array:
    """(1 + components, bands), with NaN in the bands that were given up."""
    loadings = np.full((len(components.loadings), len(components.bands)), np.nan, np.float32)
    loadings[:, components.bands] = components.loadings
    return loadings


def denoise_tile(components: Components, values: Array, wanted: Array, *, compact: bool) -> tuple[Array, Array]:
    """The scores, or else `values` changed in place, and the residual map. `values` must be contiguous."""
    block = values.reshape(len(values), -1)
    with np.errstate(all="ignore"):
        scores, residual = Projector(components, block).denoise(block, wanted.ravel(), in_place=not compact)
    return scores.reshape(-1, *values.shape[1:]) if compact else values, on_host(residual).reshape(values.shape[1:])
