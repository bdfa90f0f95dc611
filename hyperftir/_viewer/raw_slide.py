"""A slide whose spectra are worked out as they are looked at: first a preview, and then the exact values.

The tiles of a mosaic that is still being measured are taken up as they arrive.
"""

import threading
import time
from collections import OrderedDict
from collections.abc import Iterator, Mapping
from contextlib import suppress
from dataclasses import replace
from functools import cached_property, partial
from pathlib import Path
from typing import Any

import numpy as np

from hyperftir._arrays import GOLDEN_RATIO, Array, moved, spans
from hyperftir._errors import HyperftirError, quietly
from hyperftir._formats.opening import locate
from hyperftir._jobs.on_demand import OnDemand
from hyperftir._model.band_weights import ratio_to_show, term_or_ratio, weighted
from hyperftir._model.cube import Cube
from hyperftir._model.grid import Area, Place
from hyperftir._model.labels import DROPPED, Status
from hyperftir._model.raster import ALL
from hyperftir._system.parallel import allowed_cores, in_order, one_blas_thread
from hyperftir._transform.preview import KEPT_TILES
from hyperftir._viewer.about import about, about_a_sample, faulty_tiles, first_map
from hyperftir._viewer.drawing import SQUARE, Answer, Layer, drawing, part_of_square
from hyperftir._viewer.levels import WithLevels
from hyperftir._viewer.slide import Slide

# The page opens on whichever of these differs most between pixels. A preview's own peak may lie between two bands.
_FIRST_BANDS = np.array([1655.0, 2920.0, 1730.0, 1080.0, 1455.0, 3290.0])
# So many of a preview's spectra do for the page's facts, until the exact sample takes their place.
_FEW_SPECTRA = 64
# The previews of so many tiles take a second, so a square that has more is sketched first.
_SKETCHED_TILES = 128
# The most bytes of exact pieces that are kept, so that a tile that arrives does not make its neighbours rough again
_KEPT_BYTES, _ENTRY_BYTES = 2**26, 600
# The folder is looked at no more often than every so many seconds, and for at most this share of the time.
_LOOK_EVERY, _LOOKING_SHARE = 0.5, 0.1


class RawSlide(Slide):
    """The cube of a job on demand. If that made a `store` of maps, those are shown with the job's spectra."""

    def __init__(self, job: OnDemand, folder: Path, store: Cube | None = None) -> None:
        self._job = job
        self._folder = folder
        self._store = store
        self._version = 0
        self._next_look = 0.0
        self._pieces: OrderedDict[tuple[str, int, int, int], tuple[Area, Array]] = OrderedDict()
        self._kept_bytes = 0
        super().__init__(self._cube(), folder)
        self._open_rasters()

    def _cube(self) -> Cube:
        cube, store = self._job.cube(), self._store
        if store is None:
            return cube
        attrs = {key: value for key, value in store.labels.attrs.items() if key != DROPPED}
        return replace(
            store, labels=replace(cube.labels, attrs=attrs, results=store.labels.results), values=cube.values
        )

    def _open_rasters(self) -> None:
        """Read the cube as it is now. A fault in the raw files is an error, or else is in the job's `status`."""
        values = self.cube.values
        tile_shape = values.chunk[1:]
        self._spectra = WithLevels(values.shape, values, tile_shape, self._folder, None)
        for name, image in self.cube.maps.items() if self._store is None else ():
            self._maps[name] = WithLevels(image.shape, image, tile_shape, self._folder, None, binning=image.binning)
        self._preview = self._job.preview()
        self._rough = None
        if self._preview:
            self._onto = self._preview.onto(self.cube.wavenumbers)
            rough = self._preview.part(ALL, *self._job.job.planned.crop or (ALL, ALL))
            folder = self._folder / f"preview {self._version}"
            self._rough = WithLevels(rough.shape, rough, tile_shape, folder, None, _SKETCHED_TILES)

    def _worth_building(self) -> list[WithLevels]:
        # Levels of the exact spectra would take as long as a conversion.
        return [*(self._maps.values() if self._store else ()), *filter(None, [self._rough])]

    def about(self) -> dict[str, Any]:
        found = self._about_the_preview(self._rough) if self._rough else super().about()
        found |= {"faults": self._faults(), "firstMap": self._store and first_map(self._store), "isRaw": True}
        return found | {"previewResolution": self._preview and round(self._preview.resolution)}

    def _about_the_preview(self, rough: WithLevels) -> dict[str, Any]:
        cube, axis = self.cube, self.cube.wavenumbers
        planes = self._sampled(rough, lambda *area: rough.read(ALL, *area)[:, 0], rough.shape[0])
        bands = [abs(axis - at).argmin() for at in _FIRST_BANDS if axis[0] <= at <= axis[-1]]
        # BLAS's own threads would go on spinning, while the browser needs the cores.
        with one_blas_thread():
            sample = self._onto @ planes[:, :: 1 + planes.shape[1] // _FEW_SPECTRA]
            candidates = np.nan_to_num(self._onto[bands] @ planes)
        found = about(cube, sample, cube.visible()) | about_a_sample(cube, sample)
        if bands:
            found["firstBand"] = axis[bands[candidates.std(axis=1).argmax() if planes.size else 0]]
        return found

    def look_ahead(self, facts: Mapping[str, Any], stopped: threading.Event) -> None:
        if self._rough is None or facts["firstMap"]:
            return
        layer = self._rough_layer(self.first_band(facts), is_scaled=False)
        height, width = self.cube.shape[1:]
        pieces = layer.raster.pieces((slice(0, height), slice(0, width)), 1, 1)
        for piece in pieces[:KEPT_TILES]:
            # Once the page asks, this still helps with a small mosaic, but would hold up the sketch of a large one.
            if stopped.is_set() or (self._works and pieces[KEPT_TILES:]):
                return
            layer.raster.read(layer.terms[0][0], *piece)

    @cached_property
    def _pairs(self) -> Array:
        """A sample of (bands, pixels), and below it the same pixels' planes of any preview."""
        rasters = [self._spectra, *filter(None, [self._rough])]
        depth = sum(each.shape[0] for each in rasters)
        return self._sampled(rasters[0], lambda *area: np.vstack([it.read(ALL, *area)[:, 0] for it in rasters]), depth)

    @property
    def sample(self) -> Array:
        return self._pairs[: self.cube.shape[0]]

    def _faults(self) -> list[dict[str, Any]]:
        # A tile that is cut short may be the one that is being measured.
        return faulty_tiles(self.cube, Status.MISSING if self._store else Status.CUT)

    @property
    def faults_found(self) -> int:
        return int(np.count_nonzero(self._job.status > Status.CUT)) + super().faults_found

    def status(self) -> dict[str, Any]:
        job = self._job
        if self._store:
            return super().status()
        if job.awaited and time.monotonic() > self._next_look:
            started = time.monotonic()
            # A folder that is being written to may be unreadable for a moment.
            with suppress(HyperftirError, OSError), quietly():
                self._take_up_arrivals()
            self._next_look = time.monotonic() + max(_LOOK_EVERY, (time.monotonic() - started) / _LOOKING_SHARE)
        total = len(job.job.source.tiles.keys() | job.job.source.faults.keys())
        tiles = {"version": self._version, "tiles": total, "awaited": len(job.awaited), "faults": self._faults()}
        return super().status() | tiles

    def _take_up_arrivals(self) -> None:
        path, its_format = locate(self._job.source.path)
        now = its_format.so_far(path)
        if now.shape != self._job.source.shape:
            self.problem = f"{path.name} now describes another mosaic. Start hyperftir view again."
        elif arrived := self._job.take_up_arrivals(now):
            with self._lock:
                self._version += 1
                self.cube = self._cube()
                self._open_rasters()
                self._forget(arrived)

    def _forget(self, places: list[Place]) -> None:
        """Drop all that was worked out without these tiles."""
        for key, (area, _) in list(self._pieces.items()):
            if not set(places).isdisjoint(self._job.places_within(*area)):
                self._drop(key)
        self._works.clear()
        self.layer.cache_clear()
        # A sample of the first few tiles may have missed the specimen.
        if self._version & (self._version - 1) == 0:
            vars(self).pop("_pairs", None)

    def _drop(self, key: tuple[str, int, int, int]) -> None:
        self._kept_bytes -= self._pieces.pop(key)[1].nbytes + _ENTRY_BYTES

    def _drawing(self, spec: str, layer: Layer, n: int, area: Area) -> Iterator[Answer | None]:
        """A square as a preview, which makes it half `done`, and then exactly, a few tiles at a time."""
        is_a_map = spec.startswith("map:")
        if is_a_map and self._store:
            yield from drawing(layer, n, area)
            return
        version = self._version
        exact = np.full((SQUARE, SQUARE), np.nan, np.float32)
        is_exact = np.zeros(exact.shape, bool)
        shown = exact

        def put(piece: Area, image: Array) -> None:
            part_of_square(exact, n, area, piece)[...] = image
            part_of_square(is_exact, n, area, piece)[...] = True

        left = []
        for piece in self._spectra.pieces(area, 1, n):
            if known := self._pieces.get((spec, n, piece[0].start, piece[1].start)):
                put(*known)
            else:
                left.append(piece)
        has_preview = bool(left and self._rough and not is_a_map)
        for answer in self._previewing(layer, n, area) if has_preview else ():
            shown = shown if answer is None else answer.values
            yield answer and answer._replace(values=np.where(is_exact, exact, shown))
        # In a scattered order, so that all of the square sharpens alike
        left = [left[at] for at in np.argsort(np.arange(len(left)) * GOLDEN_RATIO % 1)]
        # The page asks for several squares at once, unless one holds the whole slide.
        at_once = allowed_cores() if n * SQUARE >= max(self.cube.shape[1:]) else 1
        for some in spans(0, len(left), at_once):
            work = partial(_exact_image, layer, n)
            for piece, image in zip(left[some], (in_order if at_once > 1 else map)(work, left[some]), strict=True):
                put(piece, image)
                self._keep((spec, n, piece[0].start, piece[1].start), piece, image, version)
            if some.stop < len(left):
                yield Answer(np.where(is_exact, exact, shown), 0.5 + 0.5 * some.stop / len(left), has_preview)
        yield Answer(exact, 1)

    def _keep(self, key: tuple[str, int, int, int], piece: Area, image: Array, version: int) -> None:
        with self._lock:
            if version == self._version and key not in self._pieces:
                self._pieces[key] = piece, image
                self._kept_bytes += image.nbytes + _ENTRY_BYTES
            while self._kept_bytes > _KEPT_BYTES:
                self._drop(next(iter(self._pieces)))

    def _previewing(self, layer: Layer, n: int, area: Area) -> Iterator[Answer | None]:
        """A square's preview. The very first comes before any exact spectrum, and so is not yet on their scale."""
        picture = None
        for is_scaled in (True,) if "_pairs" in vars(self) else (False, True):
            for answer in drawing(self._rough_layer(layer, is_scaled), n, area):
                if answer:
                    values, done, _ = answer
                if answer is None or done == 1:
                    picture = values
                    yield from (Answer(picture, 0.5, is_preview=True), None)
                    if not is_scaled or done == 1:
                        break
                elif picture is None:
                    yield Answer(values, 0.49 * done, is_preview=True)
                else:  # a picture that is whole is not given up for a part of the next
                    yield Answer(picture, 0.5, is_preview=True)

    def _rough_layer(self, layer: Layer, is_scaled: bool) -> Layer:
        """A layer of the preview. Each term may get the gain and the offset that fit it to a sample's exact values."""
        assert self._rough is not None
        onto = self._onto
        terms, offsets = [], []
        for span, weights in layer.terms:
            first, last = np.flatnonzero(onto[span].any(axis=0))[[0, -1]].tolist()
            planes = slice(first, last + 1)
            rough = weights @ onto[span, planes]
            gain, offset = 1.0, 0.0
            if is_scaled:
                gain, offset = _line_through(rough @ self._pairs[len(onto) :][planes], weights @ self._pairs[span])
            terms.append((planes, gain * rough))
            offsets.append(offset)
        return layer._replace(raster=self._rough, terms=terms, offsets=tuple(offsets))


def _line_through(x: Array, y: Array) -> tuple[float, float]:
    """The slope and the intercept that fit y to x by least squares. 1 and 0 if the values do not tell."""
    x, y = np.compress(np.isfinite(x + y), [x, y], axis=1)
    if not (x.size and x.std()):
        return 1.0, 0.0
    slope = float(np.cov(x, y, bias=True)[0, 1] / x.var())
    return slope, float(y.mean() - slope * x.mean())


def _exact_image(layer: Layer, n: int, piece: Area) -> Array:
    """A piece of a layer in bins of n pixels. Both terms of a ratio come from one transform."""
    raster = layer.raster
    bands = slice(min(span.start for span, _ in layer.terms), max(span.stop for span, _ in layer.terms))
    with np.errstate(all="ignore"):
        values = raster.read(bands, *piece)
        sums = (weighted(values[moved(span, bands.start)], weights) for span, weights in layer.terms)
        terms = [raster.coarser(each[None], n)[0] for each in sums]
        return ratio_to_show(terms[0], terms[1], layer.least) if terms[1:] else term_or_ratio(*terms)
