"""CSV: the mean spectrum, or chosen pixels. No cell holds text from the measurement."""

from collections.abc import Sequence
from pathlib import Path

from hyperftir._cube.reader import Cube
from hyperftir._cube.statistics import BandStatistics, moments
from hyperftir._text.writing import write_columns


def write_mean(cube: Cube, path: Path) -> None:
    statistics = BandStatistics(cube.shape[0])
    for (bands, _, _), found in cube.map_blocks(lambda _, block: moments(block)):
        statistics.add(bands, found)
    columns = {f"mean_{cube.variable}": statistics.mean, "standard_deviation": statistics.deviation}
    write_columns(path, {"wavenumber": cube.wavenumbers, **columns})


def write_pixels(cube: Cube, pixels: Sequence[tuple[int, int]], path: Path) -> None:
    everything = (slice(None),) * 3
    columns = {f"x{x}_y{y}": cube.cut(region=(x, y, 1, 1))[everything].ravel() for x, y in pixels}
    write_columns(path, {"wavenumber": cube.wavenumbers, **columns})
