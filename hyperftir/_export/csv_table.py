"""CSV: a spectrum, the mean spectrum, chosen pixels, or band maps. No cell holds text from the measurement."""

from collections.abc import Mapping, Sequence
from pathlib import Path

import numpy as np
from numpy.typing import ArrayLike

from hyperftir._arrays import spans
from hyperftir._cube.reader import Cube
from hyperftir._cube.statistics import BandStatistics, moments


def write_mean(cube: Cube, path: Path) -> None:
    statistics = BandStatistics(cube.shape[0])
    for (bands, _, _), found in cube.map_blocks(lambda _, block: moments(block), skip_empty=True):
        statistics.add(bands, found)
    columns = {f"mean_{cube.variable}": statistics.mean, "standard_deviation": statistics.deviation}
    write_columns(path, {"wavenumber": cube.wavenumbers, **columns})


def write_pixels(cube: Cube, pixels: Sequence[tuple[int, int]], path: Path) -> None:
    everything = (slice(None),) * 3
    columns = {f"x{x}_y{y}": cube.cut(region=(x, y, 1, 1))[everything].ravel() for x, y in pixels}
    write_columns(path, {"wavenumber": cube.wavenumbers, **columns})


def write_maps(cube: Cube, pixels: Sequence[tuple[int, int]], path: Path) -> None:
    """A row for each of these pixels, or for every one, with its centre."""
    regions = [(x, y, 1, 1) for x, y in pixels]
    regions = regions or [
        (0, rows.start, cube.shape[2], rows.stop - rows.start) for rows in spans(0, cube.shape[1], 128)
    ]
    with path.open("w", encoding="ascii") as file:
        print("x", "y", *cube.channels, sep=",", file=file)
        for part in (cube.cut(region=region) for region in regions):
            table = np.stack([*np.meshgrid(part.x, part.y), *part[:, :, :]])
            np.savetxt(file, table.reshape(len(table), -1).T, "%.9g", ",")


def write_columns(path: Path, columns: Mapping[str, ArrayLike]) -> None:
    """CSV with one title row. Nine digits give back every float32 exactly."""
    np.savetxt(path, np.column_stack(list(columns.values())), "%.9g", ",", header=",".join(columns), comments="")
