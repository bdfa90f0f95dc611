"""Columns of numbers as CSV."""

from pathlib import Path

import numpy as np

from hyperftir._arrays import Array


def write_columns(path: Path, columns: dict[str, Array]) -> None:
    """CSV with one title row. Nine digits give back every float32 exactly."""
    np.savetxt(path, np.column_stack(list(columns.values())), "%.9g", ",", header=",".join(columns), comments="")
