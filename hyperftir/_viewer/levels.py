"""The coarse levels that a raster lacks, built in a temporary folder, and how to read an area quickly at any level."""

import math
import shutil
from collections.abc import Callable, Collection, Iterator
from contextlib import suppress
from dataclasses import dataclass, field
from functools import cached_property
from itertools import product
from pathlib import Path

import numpy as np

from hyperftir._arrays import Array, moved, next_power_of_two, overlap, spans
from hyperftir._errors import HyperftirError
from hyperftir._model.binning import binned
from hyperftir._model.grid import USUAL_TILE, Area, Grid, Place, Region, binned_span
from hyperftir._model.raster import Raster, Shape

# A level is the side of its bins.
_LEVELS = (4, 16, 64)
_VALUES = 2**21
# From so many tiles up, opening each one's file takes too long even for the coarsest level.
_MANY_TILES = 1024
# A sketch has so many groups of tiles along a square's side, each of at least so many pixels.
_SKETCHED_GROUPS, _LEAST_SKETCHED = 8, 512
_LARGEST_BLOCK, _BLOCK_BYTES, _MOST_BYTES = 2048, 2**25, 10**10


@dataclass(frozen=True, eq=False)
class WithLevels(Raster):
    """A raster whose levels, where the `inner` one lacks them, can be built in a `folder`: a file for each block.

    It is read in tiles of `tile_shape`. One that cannot be read is NaN, and its region is added to `damaged`.
    If that is None, the error is raised. Complex values become their modulus.
    """

    inner: Raster
    tile_shape: tuple[int, int]
    folder: Path
    damaged: set[Region] | None
    # From so many tiles up an area is sketched first. By default that suits a store.
    sketched_from: int | None = None
    # For a map: `whole_tile` behind a cache, since several squares lie in each of its tiles
    kept_tile: Callable[["WithLevels", Place], Array] | None = None
    _built: set[Place] = field(default_factory=set)

    @property
    def chunk(self) -> Shape:
        return self.inner.chunk[0], *self.tile_shape

    @property
    def empty(self) -> Collection[Place]:
        return self.inner.empty

    @property
    def levels(self) -> tuple[int, ...]:
        return _LEVELS

    @cached_property
    def tiles(self) -> list[Place]:
        """The tiles that may have data."""
        return [place for place in self.grid.places if place not in self.empty]

    def areas_within(self, area: Area) -> Iterator[tuple[Place, Area]]:
        """Each tile that may have data there, and its part of the area."""
        for place in self.grid.places_within(*area):
            if place not in self.empty:
                rows, columns = self.grid.region(place)
                yield place, (overlap(rows, area[0]), overlap(columns, area[1]))

    @cached_property
    def _cached_levels(self) -> list[int]:
        """Choose the levels to build: those that the store lacks, as far as they are needed and have room."""
        values = self.shape[0] * len(self.tiles) * math.prod(self.grid.tile_shape)
        room = min(shutil.disk_usage(self.folder.parent).free / 8, _MOST_BYTES)
        if self.shape[0] == 1:  # a map's finest level would be read no faster than the map
            room = min(room, 2**25)
        coarsest = max(self.inner.levels, default=1)
        is_slow = len(self.tiles) >= _MANY_TILES
        wanted = [level for level in _LEVELS if level > coarsest or (level == _LEVELS[-1] and is_slow)]
        return [level for level in wanted if 4 * values / level**2 < room and max(self.shape[1:]) > 64 * level]

    @cached_property
    def _blocks(self) -> Grid:
        finest = min(self._cached_levels, default=_LARGEST_BLOCK)
        side = _LARGEST_BLOCK
        while side > 256 and 4 * self.shape[0] * (side // finest) ** 2 > _BLOCK_BYTES:
            side //= 2
        return Grid(self.shape[1:], (side, side))

    def blocks_to_build(self) -> list[Place]:
        places = self._blocks.places if self._cached_levels else []
        return [place for place in places if any(self.areas_within(self._blocks.region(place)))]

    def build(self, block: Place, pause: Callable[[], None]) -> None:
        """Write a block's levels. `pause` is called often, so that the user's own requests can go first."""
        rows, columns = area = self._blocks.region(block)
        finest = self._cached_levels[0]
        source = max((level for level in self.inner.levels if level <= finest), default=1)
        values = self._empty(self.shape[0], area, finest)
        for piece in self.pieces(area, source, finest):
            within = (
                moved(binned_span(span, finest), start // finest)
                for span, start in zip(piece, (rows.start, columns.start), strict=True)
            )
            part = values[:, *within]
            for planes in self.runs(slice(0, self.shape[0]), piece, source):
                pause()
                part[planes] = self.coarser(self.read(planes, *piece, source), finest // source)
        self.folder.mkdir(exist_ok=True)
        for level in self._cached_levels:
            self._path(level, block).write_bytes(np.ascontiguousarray(self.coarser(values, level // finest), "f4").data)
        self._built.add(block)

    def _path(self, level: int, block: Place) -> Path:
        return self.folder / f"{level}_{block[0]}_{block[1]}"

    def _is_cached(self, level: int, area: Area) -> bool:
        places = self._blocks.places_within(*area) if level in self._cached_levels else ()
        lacking = (self._blocks.region(place) for place in places if place not in self._built)
        return bool(places) and not any(any(self.areas_within(block)) for block in lacking)

    def levels_of(self, area: Area) -> list[int]:
        """The levels in which this area is at hand, the finest first."""
        return [1, *(level for level in _LEVELS if level in self.inner.levels or self._is_cached(level, area))]

    def sketch(self, area: Area, level: int) -> list[tuple[Area, list[Area]]]:
        """Plan a first picture of an area with too many tiles to read at once: one bin from each
        group, with that group's parts.
        """
        if self._is_cached(level, area) or len(self.grid.places_within(*area)) < (self.sketched_from or _MANY_TILES):
            return []
        side = max(_LEAST_SKETCHED, max(span.stop - span.start for span in area) // _SKETCHED_GROUPS)
        side = next_power_of_two(side)
        groups = map(self._parts_with_data, product(*(spans(at.start, at.stop, side) for at in area)))
        corners = ((parts[0][0].start, parts[0][1].start, parts) for parts in groups if parts)
        return [((slice(y, y + 1), slice(x, x + 1)), parts) for y, x, parts in corners]

    def _parts_with_data(self, area: tuple[slice, ...]) -> list[Area]:
        """The whole area if all its tiles may have data, and otherwise those that may."""
        rows, columns = area
        if self.empty and any(place in self.empty for place in self.grid.places_within(rows, columns)):
            return [part for _, part in self.areas_within((rows, columns))]
        return [(rows, columns)]

    def pieces(self, area: Area, level: int, n: int) -> list[Area]:
        """The area in whole bins of n pixels, cut so that each piece is quickly read at this level."""
        # A power of two, as n is: a tile of another side would end within a bin.
        tile_side = max(USUAL_TILE, next_power_of_two(self.tile_shape[0]))
        side = max(n, tile_side if level == 1 else min(128 * level, 1024))
        if self._is_cached(level, area):
            side = max(n, self._blocks.tile_shape[0])
        cuts = product(*(spans(span.start, span.stop, side) for span in area))
        return [(rows, columns) for rows, columns in cuts if any(self.areas_within((rows, columns)))]

    def runs(self, planes: slice, area: Area, level: int) -> Iterator[slice]:
        """The planes, in runs that take little memory and cut no chunk."""
        pixels = math.prod(span.stop - span.start for span in area) // level**2
        chunk = self.chunk[0]
        return spans(planes.start, planes.stop, chunk * max(1, _VALUES // (chunk * max(1, pixels))))

    def coarser(self, values: Array, n: int) -> Array:
        """Bin values that were read, by this raster's own rule."""
        return values if n == 1 else binned(values, n, self.binning)

    @staticmethod
    def _empty(planes: int, area: Area, level: int) -> Array:
        return np.full((planes, *(-(-(span.stop - span.start) // level) for span in area)), np.nan, np.float32)

    def _read(self, planes: slice, rows: slice, columns: slice) -> Array:
        return self._read_level(planes, rows, columns, 1)

    def _read_level(self, planes: slice, rows: slice, columns: slice, level: int) -> Array:
        area = rows, columns
        out = self._empty(planes.stop - planes.start, area, level)
        top, left = (span.start // level for span in area)

        def put(rows: slice, columns: slice, values: Array) -> None:
            out[:, moved(binned_span(rows, level), top), moved(binned_span(columns, level), left)] = values

        if self._is_cached(level, area):
            for block in self._built.intersection(self._blocks.places_within(*area)):
                whole = self._blocks.region(block)
                values = self._empty(len(out), whole, level)
                with self._path(level, block).open("rb") as file:
                    file.seek(planes.start * values[0].nbytes)
                    file.readinto(values.data)
                part = overlap(whole[0], area[0]), overlap(whole[1], area[1])
                put(*part, _cut(values, whole, part, level))
            return out
        if level in self.inner.levels:
            # All tiles at one go take half the time. If that fails, they are read singly, to find the damaged one.
            with suppress(HyperftirError, OSError):
                return self.inner.read(planes, *area, level)
        # A Dask array is worked out only where it is looked at.
        kept_tile = self.kept_tile if level == 1 and not self.inner.has_own_threads else None
        for place, part in self.areas_within(area):
            try:
                if kept_tile and part != (whole := self.grid.region(place)):
                    put(*part, _cut(kept_tile(self, place), whole, part, 1))
                else:
                    put(*part, self._read_tile(planes, part, level))
            except (HyperftirError, OSError):
                if self.damaged is None:
                    raise
                self.inner.check_unchanged()  # a store that was replaced, or has gone, is not a damaged tile
                self.note_damage(place)
        return out

    def note_damage(self, place: Place) -> None:
        assert self.damaged is not None
        rows, columns = self.grid.region(place)
        self.damaged.add((columns.start, rows.start, columns.stop - columns.start, rows.stop - rows.start))

    def whole_tile(self, place: Place) -> Array:
        return self._read_tile(slice(0, self.shape[0]), self.grid.region(place), 1)

    def _read_tile(self, planes: slice, part: Area, level: int) -> Array:
        if np.dtype(self.inner.dtype).kind == "c":
            return self.coarser(np.abs(self.inner.read(planes, *part)), level)
        values = self.inner.read(planes, *part, level)
        return values if self.inner.levels or values.dtype.kind != "f" else np.where(np.isinf(values), np.nan, values)


def _cut(values: Array, whole: Area, part: Area, level: int) -> Array:
    """A part of the bins of an area."""
    return values[:, *(binned_span(moved(span, all_of.start), level) for span, all_of in zip(part, whole, strict=True))]
