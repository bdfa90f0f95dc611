"""Checking a backend against the reference on the user's own machine."""

import math
import time

import numpy as np

from hyperftir._arrays import Array
from hyperftir._backends import numpy_backend
from hyperftir._backends.blocks import Reference, Runner, Spectra
from hyperftir._backends.centreburst import burst_of_block
from hyperftir._recipe.options import PRESETS, Options
from hyperftir._recipe.plan import Plan, background_plan, plan_for
from hyperftir._recipe.recipe import Sampling, resolve

# In absorbance. Rounding leaves about 1e-6, and dark bands more.
TOLERANCE = 2e-5
_TIMED_STRIP = (32, 128)


def _interferograms(sampling: Sampling, shape: tuple[int, int], depth: float) -> Array:
    """Chirped, with one absorption band, and with a drift that differs from column to column."""
    f = np.linspace(0, 1, sampling.points + 1)
    delay = sampling.zpd + depth * np.linspace(-2, 2, shape[1])[:, None]
    beam = np.exp(-(((f - 0.55) / 0.3) ** 2)) * 10 ** (-depth * np.exp(-(((f - 0.42) / 0.02) ** 2)))
    row = np.fft.irfft(beam * np.exp(3j * f**2 - 1j * np.pi * f * delay))[:, : sampling.points]
    gain = np.linspace(1, 1 + depth / 4, shape[0])[:, None]
    return np.asarray(row.T[:, None].astype(np.float32) * gain.astype(np.float32) + np.float32(0.1), order="C")


def _run(run: Runner, plan: Plan, block: Array, reference: Reference) -> Spectra:
    out = Spectra.empty(plan, block.shape[1:])
    run(plan, block, reference, out)
    return out


def _problem(preset: str, sampling: Sampling, shape: tuple[int, int]) -> tuple[Plan, Array, Reference]:
    recipe = resolve(Options(preset=preset, wavenumber_range=(900, 3600)), sampling, source="The self-check")
    plan, empty = background_plan(recipe), _interferograms(sampling, (1, shape[1]), 0)
    background = _run(numpy_backend.run, plan, empty, Reference())
    reference = Reference(background.values, burst_of_block(plan, empty, background.centreburst))
    return (
        plan_for(recipe),
        _interferograms(sampling, shape, 0.8),
        reference.map(lambda part: part.repeat(shape[0], 1)),
    )


def error_against_reference(run: Runner) -> float:
    """The largest difference in absorbance under either preset, and infinity if NaN or a flag is in other places."""
    worst = 0.0
    for preset in PRESETS:
        plan, block, reference = _problem(preset, Sampling(311, 68, 1 / 7899), (3, 15))
        block[:, 1, 4] = 0.1  # a dead pixel
        block[200, 0, 2], block[290, 2, 9] = 0, block[:, 2, 9].max() / 2  # lost data, and a spike
        ours, expected = (_run(backend, plan, block, reference) for backend in (run, numpy_backend.run))
        same = np.array_equal(np.isnan(ours.values), np.isnan(expected.values)) and (ours.flags == expected.flags).all()
        worst = max(worst, float(np.nanmax(np.abs(ours.values - expected.values))) if same else math.inf)
    return worst


def pixels_per_second(run: Runner) -> float:
    """One thread, on a strip of 2056-point interferograms in host memory."""
    plan, block, reference = _problem("agilent", Sampling(2056, 260, 1 / 7899), _TIMED_STRIP)
    out, times = _run(run, plan, block, reference), []
    for _ in range(3):
        started = time.perf_counter()
        run(plan, block, reference, out)
        times.append(time.perf_counter() - started)
    return out.zpd.size / min(times)
