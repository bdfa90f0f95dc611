"""CSV: the mean spectrum, or chosen pixels. No cell holds text from the measurement."""

from collections.abc import Sequence
from pathlib import Path

from hyperftir._export.cube import BandStatistics, Cube
from hyperftir._io.text import write_columns


def write_mean(cube: Cube, path: Path) -> None:
    statistics = BandStatistics(cube.shape[0])
    for (bands, _, _), block in cube.blocks():
        statistics.add(bands, block)
    columns = {f"mean_{cube.variable}": statistics.mean, "standard_deviation": statistics.deviation}
    write_columns(path, {"wavenumber": cube.wavenumbers, **columns})


def write_pixels(pixels: Sequence[Cube], path: Path) -> None:
    everything = (slice(None),) * 3
    columns = {f"x{pixel.origin[2]}_y{pixel.origin[1]}": pixel[everything].ravel() for pixel in pixels}
    write_columns(path, {"wavenumber": pixels[0].wavenumbers, **columns})
