"""What a step is: its options, an optional fit on the cube's tiles, and what it does to a patch of spectra.

A step is a subclass of `Step`, in a file of its own in this folder. `_jobs` runs any list of them on files, and
`on_xarray.py` on a Dataset, with the same results.
"""

from collections.abc import Iterable, Mapping
from dataclasses import dataclass, fields, replace
from pathlib import Path
from typing import Any, ClassVar, Self

from hyperftir._errors import UsageError
from hyperftir._model.grid import Tiling
from hyperftir._model.labels import Labels
from hyperftir._steps.survey import Patch, PatchReader, Survey
from hyperftir._transform.signals import Signal


@dataclass(frozen=True, eq=False)
class StepInput:
    """The cube that a step is given. `name` is for messages, and `background` is what the spectra were divided by."""

    name: str
    labels: Labels
    background: Signal | None = None


@dataclass(frozen=True, eq=False, kw_only=True)
class Step:
    """The base of all steps. A subclass's own fields are the user's keywords, checked in `__post_init__`.

    The drivers call `plan`, then `fit`, then `apply` for each patch. A fitted step is pickled for every tile.
    """

    name: ClassVar[str]
    # The per-pixel maps that `apply` adds to a patch, with their types
    maps: ClassVar[Mapping[str, str]] = {}

    planned: Any = None
    # Finished tiles are kept only while this stays the same.
    fitted: Any = None

    @classmethod
    def keywords(cls) -> list[str]:
        return [each.name for each in fields(cls) if each.name not in ("planned", "fitted")]

    @property
    def shrinks(self) -> int:
        """How many pixels, each way, become one."""
        return 1

    @property
    def inputs(self) -> list[Path]:
        """The files that it was planned from, which must not be replaced or change meanwhile."""
        return []

    def describe(self, labels: Labels) -> str:
        """The step in words. Two steps that give different results must have different words."""
        return " ".join([self.name, *(f"{keyword}={getattr(self, keyword)!r}" for keyword in self.keywords())])

    def settings(self, labels: Labels) -> dict[str, Any]:
        """The attributes that tell a cube that had this step from any other. They need no plan."""
        return {"steps": "; ".join(filter(None, (str(labels.attrs.get("steps", "")), self.describe(labels))))}

    def plan(self, given: StepInput) -> Self:
        """Refuse a cube that it cannot work on, and open whatever else it needs. No tile is read yet."""
        return self

    def tiling(self, labels: Labels) -> Tiling:
        """The tiles that `fit` is shown."""
        return labels.tiling

    def fit(self, survey: Survey) -> Self:
        """The step with whatever depends on the whole cube in `fitted`."""
        return self

    def relabel(self, labels: Labels) -> Labels:
        """The cube after this step. A subclass adds to this whatever else it changes."""
        return replace(labels, attrs={**labels.attrs, **self.settings(labels)})

    def apply(self, patch: Patch) -> None:
        """Change a patch, of any size and place: its values, in place or not, and its maps."""
        raise NotImplementedError

    def read(self, earlier: PatchReader, rows: slice, columns: slice) -> Patch:
        """These pixels after the step, from the cube before it. Only a step that `shrinks` needs its own."""
        patch = earlier(rows, columns)
        self.apply(patch)
        return patch


def plan_steps(given: StepInput, steps: Iterable[Step]) -> tuple[Step, ...]:
    """Plan each step on the cube that those before it leave."""
    planned = []
    for step in steps:
        if given.labels.loadings is not None:
            raise UsageError(f"A compact cube holds no spectra for the step {step.name}. Put that before denoising.")
        planned.append(step.plan(given))
        given = replace(given, labels=planned[-1].relabel(given.labels))
    return tuple(planned)
