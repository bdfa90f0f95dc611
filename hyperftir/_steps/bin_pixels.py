"""The step that takes the means of n x n pixels."""

from dataclasses import dataclass, replace
from typing import TYPE_CHECKING, Any, Self, overload

from hyperftir._cleaning.binning import before_binning, binned, binned_centres, binned_map
from hyperftir._cleaning.pixels import check_quantity
from hyperftir._errors import check_count
from hyperftir._model.grid import USUAL_TILE, Grid, Tiling
from hyperftir._model.labels import Labels
from hyperftir._steps.on_xarray import run_steps
from hyperftir._steps.step import Step, StepInput
from hyperftir._steps.survey import Patch, PatchReader
from hyperftir._system.paths import PathLike

if TYPE_CHECKING:
    import xarray as xr

    from hyperftir._cube.reader import CubeLike


@overload
def bin_pixels(cube: "xr.DataArray", n: int) -> "xr.DataArray": ...
@overload
def bin_pixels(cube: "xr.Dataset | PathLike", n: int) -> "xr.Dataset": ...
def bin_pixels(cube: "CubeLike", n: int) -> Any:
    """The means of n x n pixels from the top left, leaving out NaN. The result is lazy if the cube is.

    It averages the values as they are. So absorbance gives the mean amount of material, and transmittance gives the
    light that one large pixel would see. Maps are averaged too, and `pixel_flags` are combined.

    Examples
    --------
    >>> values = [[[1, 2, 5], [3, np.nan, 7]]]
    >>> bin_pixels(xr.DataArray(values, {"wavenumber": [1655]}, ("wavenumber", "y", "x")), 2).values
    array([[[2., 6.]]])
    """
    return run_steps(cube, [BinPixels(n=n)])


@dataclass(frozen=True, eq=False, kw_only=True)
class BinPixels(Step):
    name = "bin_pixels"

    n: int
    # The image's shape before binning
    planned: tuple[int, int] = (0, 0)

    def __post_init__(self) -> None:
        check_count("n", "None" if self.n is None else self.n)

    @property
    def shrinks(self) -> int:
        return int(self.n)

    def describe(self, labels: Labels) -> str:
        return f"bin {self.n} x {self.n}"

    def plan(self, given: StepInput) -> Self:
        check_quantity(given.name, given.labels.variable, given.labels.dtype, "binning")
        return replace(self, planned=given.labels.image_shape)

    def tiling(self, labels: Labels) -> Tiling:
        side = -(-USUAL_TILE // self.n) * self.n
        return Tiling.of(Grid(labels.image_shape, (side, side)))

    def relabel(self, labels: Labels) -> Labels:
        return replace(super().relabel(labels), y=binned_centres(labels.y, self.n), x=binned_centres(labels.x, self.n))

    def read(self, earlier: PatchReader, rows: slice, columns: slice) -> Patch:
        patch = earlier(*before_binning(rows, columns, self.n, self.planned))
        maps = {name: binned_map(name, image, self.n) for name, image in patch.maps.items()}
        return Patch(binned(patch.values, self.n), rows, columns, maps)
