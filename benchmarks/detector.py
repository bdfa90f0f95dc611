"""What `--despike --linearize` costs on 40 full tiles, and what both gain. Prints a Markdown table."""

import logging
import statistics
import sys
import tempfile
from pathlib import Path

import numpy as np
from harness import Bench

from hyperftir import open_interferograms, to_spectra
from hyperftir.simulate import Mosaic


def cost(bench: Bench) -> None:
    header = bench.mosaic(8, 5)
    pairs = [
        (bench.convert(header), bench.convert(header, "--despike", "--linearize")) for _ in range(1 + bench.repeats)
    ][1:]
    assert "stands down" not in pairs[0][1].output
    bench.show("`convert`, 40 tiles", statistics.median(plain.seconds for plain, _ in pairs), "s")
    ratio = statistics.median(both.seconds / plain.seconds for plain, both in pairs)
    bench.show("With both, the median of the pairs", ratio, "x", at_most=1.3)


def spikes(bench: Bench) -> None:
    """Each size strikes a tenth of the pixels, anywhere beyond 64 samples from the ZPD."""
    headers = [
        Mosaic(tiles=(1, 1), tile_size=96, noise=noise, gas=0.1).write(bench.folder / str(noise)) for noise in (0, 1e-4)
    ]
    quiet, sample = (open_interferograms(header).load() for header in headers)
    truth = to_spectra(quiet, wavenumber_range=(1000, 3600)).absorbance.values

    def errors(values: np.ndarray, **options: bool) -> tuple[np.ndarray, np.ndarray]:
        found = to_spectra(sample.copy(data={"interferogram": values}), wavenumber_range=(1000, 3600), **options).load()
        return np.sqrt(np.mean((found.absorbance.values - truth) ** 2, axis=0)), found.pixel_flags.values & 64 != 0

    sample = sample[["interferogram"]]
    usual, _ = errors(sample.interferogram.values)
    rng = np.random.default_rng(0)
    for size in (0.01, 0.05, 0.2):
        values = sample.interferogram.values.copy()
        struck = rng.random(usual.shape) < 0.1
        points = rng.choice(np.r_[:196, 325:2056], struck.sum())
        values[points, *np.nonzero(struck)] += size * np.ptp(values, axis=0)[struck] / 2
        (before, _), (after, repaired) = errors(values), errors(values, despike=True)
        bench.show(f"Spikes of {size:.0%}: repaired", 100 * repaired[struck].mean(), "%")
        words = f"Their error, which was {np.mean((before / usual)[struck]):.1f} x"
        bench.show(words, np.mean((after / usual)[struck]), "x the usual", at_most=1.2)
        bench.show("Sound pixels that were touched", 100 * repaired[~struck].mean(), "%", at_most=1)


if __name__ == "__main__":
    logging.getLogger("hyperftir").setLevel(logging.ERROR)
    with tempfile.TemporaryDirectory(dir=sys.argv[1] if sys.argv[1:] else None) as name:
        run = Bench(Path(name), 7, scene={"nonlinearity": -0.0064, "faults": ("small-spikes",)})
        cost(run)
        spikes(run)
