"""Gas removal, binning and denoising as steps of a job."""

from collections.abc import Iterator
from dataclasses import dataclass, replace
from functools import partial
from itertools import product
from typing import TYPE_CHECKING, NamedTuple

import numpy as np

from hyperftir._arrays import Array
from hyperftir._cleaning.binning import binned, binned_centres, binned_map
from hyperftir._cleaning.components import Components
from hyperftir._cleaning.denoising import attrs_of, denoise_tile, fit_denoising, full_loadings
from hyperftir._cleaning.gases import Gases
from hyperftir._cleaning.options import bin_step, denoise_step, with_step
from hyperftir._cleaning.surveys import Survey, matched
from hyperftir._model.grid import Grid, Place
from hyperftir._model.labels import AMOUNTS, CURVES, Labels
from hyperftir._model.source import PixelMap, fingerprint_of
from hyperftir._planner.gas_reference import GasPlan, gas_tiles
from hyperftir._steps.step import TileState, WholeTileFunction, WholeTileStep
from hyperftir._system.parallel import in_order, one_blas_thread

if TYPE_CHECKING:
    from hyperftir._cube.reader import Cube

# A guess at a compact store's depth, for the sizes in a plan
_USUAL_COMPONENTS = 8


class _Measured(NamedTuple):
    """Amounts by the instrument's (row, column, gas), and its tile for each row and each column of the image."""

    amounts: Array
    rows: Array
    columns: Array


@dataclass(frozen=True, eq=False)
class RemoveGases(WholeTileStep):
    """Where the job's tiles are not the instrument's, the amounts are `measured` first, on the `stored` spectra."""

    plan: GasPlan
    stored: "Cube | None"
    measured: _Measured | None = None
    maps = dict.fromkeys(AMOUNTS, "float32")

    @classmethod
    def of(cls, plan: GasPlan, stored: "Cube | None", grid: Grid) -> "RemoveGases":
        aligned = not stored or list(product(*gas_tiles(stored))) == [grid.region(place) for place in grid.places]
        return cls(plan, None if aligned else stored)

    def relabel(self, labels: Labels) -> Labels:
        curves = dict(zip(CURVES, self.plan.gases.references, strict=True))
        return replace(labels, attrs={**labels.attrs, **self.plan.attrs}, curves={**labels.curves, **curves})

    def fit(self, survey: Survey, tile: tuple[int, int, int]) -> WholeTileStep:
        gases = matched(self.plan.gases, survey) if self.plan.is_given else self.plan.gases
        measured = _measured(gases, self.stored) if self.stored else None
        return RemoveGases(self.plan._replace(gases=gases), None, measured)

    @property
    def function(self) -> WholeTileFunction:
        return partial(_remove_gases, self.plan.gases, self.measured)

    @property
    def fit_fingerprint(self) -> str:
        return fingerprint_of(self.plan.gases.references)


def _measured(gases: Gases, cube: "Cube") -> _Measured:
    spans = cube.tile_spans()
    with one_blas_thread():
        amounts = list(in_order(lambda at: gases.amounts(cube[slice(None), *at], cube.unflagged(*at)), product(*spans)))
    rows, columns = (np.repeat(np.arange(len(along)), [at.stop - at.start for at in along]) for along in spans)
    return _Measured(np.reshape(amounts, (*map(len, spans), -1)), rows, columns)


def _remove_gases(gases: Gases, measured: _Measured | None, tile: TileState, values: Array) -> Array:
    maps = np.full((len(AMOUNTS), *values.shape[1:]), np.nan, np.float32)
    parts = (
        _parts(measured, tile.place, values.shape[1:])
        if measured
        else [(np.s_[:, :, :], gases.amounts(values, tile.unflagged(values)))]
    )
    for index, amounts in parts:
        gases.subtract(values[index], amounts)
        maps[index] = amounts[:, None, None]
    tile.maps |= zip(AMOUNTS, maps, strict=True)
    return values


def _parts(measured: _Measured, place: Place, shape: tuple[int, ...]) -> Iterator[tuple[tuple[slice, ...], Array]]:
    rows, columns = (along[at * side :][:side] for along, at, side in zip(measured[1:], place, shape, strict=True))
    for row, column in product(np.unique(rows), np.unique(columns)):
        spans = (slice(*np.searchsorted(along, [at, at + 1])) for along, at in ((rows, row), (columns, column)))
        yield (slice(None), *spans), measured.amounts[row, column]


@dataclass(frozen=True)
class Bin(WholeTileStep):
    image_shape: tuple[int, int]
    shrinks: int

    def relabel(self, labels: Labels) -> Labels:
        y, x = (binned_centres(centres, self.shrinks) for centres in (labels.y, labels.x))
        return replace(labels, y=y, x=x, attrs=with_step(labels.attrs, bin_step(self.shrinks)))

    def remap(self, name: str, image: PixelMap) -> PixelMap:
        def read(*spans: slice) -> Array:
            n = self.shrinks
            wide = (
                slice(at.start * n, min(at.stop * n, size)) for at, size in zip(spans, self.image_shape, strict=True)
            )
            return binned_map(name, image.read(*wide), n)

        return PixelMap(image.dtype if name == "pixel_flags" else np.result_type(image.dtype, np.float32).name, read)

    @property
    def function(self) -> WholeTileFunction:
        return partial(_bin, self.shrinks)


def _bin(n: int, tile: TileState, values: Array) -> Array:
    tile.maps = {name: binned_map(name, image, n) for name, image in tile.maps.items()}
    return binned(values, n)


@dataclass(frozen=True, eq=False)
class Denoise(WholeTileStep):
    """It has its `components` once it is fitted."""

    name: str
    variable: str
    count: int | None
    compact: bool
    components: Components | None = None
    maps = {"residual": "float32"}  # noqa: RUF012

    def relabel(self, labels: Labels) -> Labels:
        attrs = with_step(
            labels.attrs, denoise_step(self.count), **(attrs_of(self.components) if self.components else {})
        )
        if not self.compact:
            return replace(labels, attrs=attrs)
        unfitted = np.empty((1 + (self.count or _USUAL_COMPONENTS), 0))
        loadings = full_loadings(self.components) if self.components else unfitted
        return replace(labels, attrs=attrs | {"compact": 1}, loadings=loadings)

    def fit(self, survey: Survey, tile: tuple[int, int, int]) -> WholeTileStep:
        return replace(self, components=fit_denoising(self.name, self.variable, survey, tile, self.count))

    @property
    def function(self) -> WholeTileFunction:
        assert self.components is not None
        return partial(_denoise, self.components, self.compact)

    @property
    def fit_fingerprint(self) -> str:
        return fingerprint_of(self.components.loadings) if self.components else ""


def _denoise(components: Components, compact: bool, tile: TileState, values: Array) -> Array:
    values, tile.maps["residual"] = denoise_tile(components, values, tile.unflagged(values), compact=compact)
    return values
