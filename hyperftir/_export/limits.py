"""Saying what a format cannot hold."""

from hyperftir._cube.reader import Cube
from hyperftir._errors import warn


def pitch_or_warn(cube: Cube, kind: str) -> tuple[float, float] | None:
    """The pixel size, for a format that has one in place of each pixel's position."""
    placed = all(axis.physical for axis in cube.axes) and max(cube.shape[1:]) > 1
    if cube.pitch is None and placed:
        warn(
            f"{cube.name}: its pixels are unevenly spaced, and {kind} holds only one pixel size. They are written "
            "side by side, with no size. To keep their positions, export to .nc or .mat."
        )
    return cube.pitch
