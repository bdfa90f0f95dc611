"""A measurement's spectra at a low resolution, from the short stretch of frames around the zero path difference (ZPD).

A file holds frame after frame, so that stretch is one piece of it: about a twentieth.
"""

from collections.abc import Collection, Hashable
from dataclasses import dataclass, field, replace
from functools import lru_cache
from typing import Self

import numpy as np

from hyperftir._arrays import Array, aligned
from hyperftir._model.bands import bands_around
from hyperftir._model.binning import binned, shape_of_bins
from hyperftir._model.grid import Area, Place
from hyperftir._model.options import RATIOS, TransformOptions
from hyperftir._model.raster import Shape, Tile, Tiled
from hyperftir._model.settings import Settings
from hyperftir._model.source import DamagedTileError, Source
from hyperftir._transform.backends.blocks import Reference, row_by_row
from hyperftir._transform.backends.selection import transform
from hyperftir._transform.plan import Plan, background_plan, plan_for
from hyperftir._transform.resolving import resolve
from hyperftir._transform.signals import sampling_of
from hyperftir._transform.stage import TransformTile

# The share of the frames on each side of the ZPD, and the frames that a chirped centreburst needs there
_SHARE, _USUAL_SIDE, _LEAST_SIDE = 1 / 42, 12, 8
# The latest results of up to so many bytes are kept, which is a few planes of a tile.
KEPT_TILES, _LARGEST_KEPT = 256, 2**18


@lru_cache(maxsize=32)
def _without_zpd_search(plan: Plan) -> Plan:
    """A magnitude does not depend on each pixel's exact ZPD, and finding that takes a quarter of the time."""
    return replace(plan, burst_half_width=0)


@dataclass(frozen=True, eq=False)
class Preview(Tiled):
    """A source's spectra by the coarse `settings`, in bins of `n` pixels. It stands in for the `exact` transform."""

    source: Source
    exact: TransformTile
    settings: Settings
    n: int
    lacking: frozenset[Place]
    _references: dict[Tile, Reference] = field(default_factory=dict)
    _kept: dict[Hashable, Array] = field(default_factory=dict)

    @classmethod
    def of(cls, source: Source, exact: TransformTile, n: int = 1) -> Self | None:
        """The preview of a transform. None if the frames around the ZPD cannot give one."""
        full = exact.settings
        sides = full.points_before, full.points_after
        side = min(max(_USUAL_SIDE, int(_SHARE * source.shape[0])), min(sides), max(sides) - 1)
        if side < _LEAST_SIDE or full.quantity == "phase":
            return None
        # The magnitude needs no phase, and a light window keeps what little resolution there is.
        options = TransformOptions(
            quantity=full.quantity,  # type: ignore[arg-type]
            preset="agilent",
            apodization="norton-beer-medium",
            phase="magnitude",
            zero_fill=2,
            resolution=1 / (side * full.opd_step),
        )
        sampling = sampling_of(source.acquisition)._replace(zpd=full.nominal_zpd)
        settings = resolve(options, sampling, source=str(source.path), background_zpd=full.background_zpd)
        settings = settings.with_bands(bands_around(settings.wavenumbers, (full.wavenumbers[0], full.wavenumbers[-1])))
        lacking = frozenset(source.grid.places) - source.tiles.keys()
        return cls((settings.bands, *shape_of_bins(source.shape, n)), source, exact, settings, n, lacking)

    @property
    def resolution(self) -> float:
        """In cm-1, as one over the longest path difference."""
        return 1 / (self.settings.points_after * self.settings.opd_step)

    def onto(self, wavenumbers: Array) -> Array:
        """The matrix of (wavenumbers, planes) that interpolates its spectra there."""
        own = self.settings.wavenumbers
        return np.array([np.interp(wavenumbers, own, row) for row in np.eye(len(own))], np.float32).T

    @property
    def chunk(self) -> Shape:
        return self.shape[0], *shape_of_bins(self.source.grid.tile_shape, self.n)

    @property
    def empty(self) -> Collection[Place]:
        return self.lacking

    def fill_from_tile(self, place: Place, out: Array, planes: slice, within: Area, level: int) -> None:
        key = place, planes.start, planes.stop, within[0].start, within[0].stop
        if (values := self._kept.get(key)) is None:
            try:
                values = self._strip(place, planes, within[0])
            except DamagedTileError:  # the exact transform reports it
                out[...] = np.nan
                return
            if values.nbytes <= _LARGEST_KEPT:
                self._kept[key] = values
            for old in list(self._kept)[:-KEPT_TILES]:
                self._kept.pop(old, None)
        out[...] = values[:, :, within[1]]

    def _strip(self, place: Place, bands: slice, bins: slice) -> Array:
        """Some bands of some whole rows of a tile's bins."""
        rows = slice(bins.start * self.n, bins.stop * self.n)
        tile = self.source.tiles[place]
        plan = _without_zpd_search(plan_for(self.settings.with_bands(bands)))
        block = tile.borrow(aligned(tile.shape), plan.used)
        reference = self._reference(place).of_bands(bands).strip(rows)
        values = transform(self.exact.backend, plan, block[:, rows], reference).values
        return values if self.n == 1 else binned(values, self.n)

    def _reference(self, place: Place) -> Reference:
        background = self.exact.background
        if background is None or self.settings.quantity not in RATIOS:
            return Reference()
        tile = background.tile_for(place)
        if (found := self._references.get(tile)) is None:
            if background.role == "interferogram":
                plan = _without_zpd_search(background_plan(self.settings))
                block = tile.borrow(aligned(tile.shape), plan.used)
                beam = transform(self.exact.backend, plan, block, Reference(), row_by_row).values
            else:
                beam = self._blurred(tile.read(slice(background.first_band, None))[: self.exact.settings.bands])
            found = Reference(beam)
            self._references.clear()
            self._references[tile] = found
        return found

    def _blurred(self, beam: Array) -> Array:
        """A single beam of the exact bands, on the preview's."""
        exact = self.exact.settings.wavenumbers
        apart = self.settings.wavenumbers.clip(exact[0], exact[-1])[:, None] - exact
        weights = np.exp(-np.square(2 * apart / self.resolution))
        return np.tensordot((weights / weights.sum(axis=1, keepdims=True)).astype(np.float32), beam, 1)
