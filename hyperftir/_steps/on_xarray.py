"""Running any steps on a Dataset, a DataArray or a store. The result is lazy if the cube is."""

from collections.abc import Sequence
from dataclasses import replace
from typing import TYPE_CHECKING, Any

from hyperftir._steps.step import Step, StepInput, plan_steps
from hyperftir._transform.signals import Signal

if TYPE_CHECKING:
    from hyperftir._cube.reader import CubeLike


def run_steps(given: "CubeLike", steps: Sequence[Step], background: Signal | None = None) -> Any:
    """The cube after the steps. A DataArray gets the attributes, and the steps' maps and curves as coordinates."""
    import xarray as xr

    from hyperftir._cube.arranging import lazy_unless_in_memory
    from hyperftir._steps.on_dataset import applied

    cube = lazy_unless_in_memory(given)
    name = cube.name
    labels = replace(cube.labels, attrs={key: value for key, value in cube.labels.attrs.items() if key != "compact"})
    for step in plan_steps(StepInput(name, labels, background), steps):
        cube, labels = applied(step, cube, StepInput(name, labels))
    result = cube.dataset
    if isinstance(given, xr.DataArray) and labels.loadings is None:
        added = [key for key in result.data_vars if key != cube.key]
        return result.set_coords(added)[cube.key].assign_attrs(result.attrs).rename(given.name)
    return result
