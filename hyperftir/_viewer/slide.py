"""What the viewer asks of a cube: squares of any band or map at any zoom, and the spectra of pixels and boxes.

Each answer is worked on for a moment only, and then given as far as it has got. The page asks again for what it still
shows. So a picture sharpens step by step, and work for a place that the user has left is simply never finished.
"""

import threading
import time
from collections import OrderedDict
from collections.abc import Callable, Hashable, Iterable, Iterator, Mapping
from contextlib import contextmanager
from functools import cached_property, lru_cache, partial
from itertools import cycle, islice
from pathlib import Path
from typing import Any

import numpy as np

from hyperftir._arrays import GOLDEN_RATIO, Array, spread_out
from hyperftir._errors import HyperftirError, UsageError
from hyperftir._export.colours import limits
from hyperftir._model.band_weights import BandMap, least_denominator, ratio_to_show
from hyperftir._model.cube import Cube
from hyperftir._model.grid import MAP_CHUNK, Area, Region, pixels_of_region, squares
from hyperftir._model.moments import BandStatistics, moments
from hyperftir._model.pixels import without_masked
from hyperftir._model.raster import ALL
from hyperftir._model.rebuilt import Rebuilt
from hyperftir._regions.runs import Runs
from hyperftir._viewer.about import MOST_MARKS, about, about_a_sample, faulty_tiles, listed_classes
from hyperftir._viewer.drawing import SQUARE, Answer, Layer, drawing
from hyperftir._viewer.levels import WithLevels
from hyperftir._viewer.regions import painted

# Seconds of work for one answer, and of quiet before the overview is built on
_MOMENT, _QUIET = 0.06, 0.15
_REMEMBERED, _AT_ONCE = 256, 4
_SAMPLED_TILES = 6
_COUNTED_SIDE = 512
_KEPT_CHUNKS = 12


class _Work:
    """An answer in the making. Its `steps` yield as they go, and yield None where what they have is worth showing."""

    def __init__(self, steps: Iterator[Answer | None]) -> None:
        self._steps = steps
        self._answer: Answer | None = None
        self._lock = threading.Lock()

    def go_on(self, deadline: float) -> Answer:
        with self._lock:
            for answer in self._steps:
                self._answer = answer or self._answer
                if answer is None or time.monotonic() > deadline:
                    break
            if self._answer is None:
                raise HyperftirError("That could not be read. Try again.")
            return self._answer._replace(values=self._answer.values.astype("<f4", order="C"))


class Slide:
    """A cube that is being looked at. It is only read. What it lacks of an overview is built in `folder`.

    A `remark` says why it has no spectra.
    """

    def __init__(self, cube: Cube, folder: Path, remark: str = "") -> None:
        self.cube = cube
        self.remark = remark
        self.damaged: set[Region] = set()
        self.built = 0.0
        self.problem = ""
        values = cube.values
        # A compact store's few scores are read and binned in place of its many bands.
        self._loadings = values.loadings.T if isinstance(values, Rebuilt) else None
        values = values.scores if isinstance(values, Rebuilt) else values
        self._spectra = WithLevels(values.shape, values, values.chunk[1:], folder / "cube", self.damaged)
        for place in values.lost:
            self._spectra.note_damage(place)
        of_a_map = partial(
            WithLevels,
            tile_shape=(MAP_CHUNK, MAP_CHUNK),
            damaged=self.damaged,
            kept_tile=lru_cache(_KEPT_CHUNKS)(WithLevels.whole_tile),
        )
        self._maps = {
            name: of_a_map(image.shape, image, folder=folder / str(number), binning=image.binning)
            for number, (name, image) in enumerate(cube.maps.items())
        }
        self.layer = lru_cache(64)(self._layer)
        self._works: OrderedDict[Hashable, _Work] = OrderedDict()
        self._lock = threading.Lock()
        self._turns = threading.Semaphore(_AT_ONCE)
        self._last_asked = time.monotonic()

    def _layer(self, spec: str) -> Layer:
        """A map by its name after "map:", or a band as `band_map` takes it."""
        labels = self.cube.labels
        if spec.startswith("map:"):
            if spec[4:] not in self._maps:
                raise UsageError("The store has no map of that name. Choose one from the list.")
            return Layer(self._maps[spec[4:]], [(slice(0, 1), np.ones(1))], {})
        labels.require_spectra("The store")
        band = BandMap.parse(spec)
        terms = band.weights(self.cube.wavenumbers, "The spectrum")
        about: dict[str, Any] = {"units": band.units(labels.units)}
        notes = [band.remark_on(labels.nature)]
        least = 0.0
        if len(terms) == 2:
            above, below = (weights @ self.sample[span] for span, weights in terms)
            least = least_denominator(below, labels.nature)
            # With a margin, since the weakest of the rest are still too noisy to set the scale
            about["limits"] = limits(ratio_to_show(above, below, max(least, 0.1 * limits(abs(below))[1])))
            notes.append("Where the second band is all but absent, there is no ratio.")
        about |= {"note": " ".join(notes).strip()} if any(notes) else {}
        if self._loadings is not None:
            terms = [(slice(0, len(self._loadings)), self._loadings[:, span] @ weights) for span, weights in terms]
        return Layer(self._spectra, terms, about, least)

    @cached_property
    def sample(self) -> Array:
        """A sample of spectra as (bands, pixels): a row from each of a few tiles that have data."""
        return self._sampled(self._spectra, lambda *area: self._as_bands(self._spectra.read(ALL, *area)[:, 0]))

    def _sampled(self, raster: WithLevels, read: Callable[[slice, slice], Array], depth: int | None = None) -> Array:
        """What `read` gives for a row of each of a few tiles of a raster, as (depth, pixels), less what has no data."""
        order = [*spread_out(_SAMPLED_TILES, len(raster.tiles)), *spread_out(3 * _SAMPLED_TILES, len(raster.tiles))]
        bands = self.cube.shape[0]
        found = [np.empty((depth or bands, 0), np.float32)]
        for turn, number in enumerate(islice(cycle(order), 4 * _SAMPLED_TILES * self.cube.labels.has_spectra)):
            rows, columns = raster.grid.region(raster.tiles[number])
            row = rows.start + int((rows.stop - rows.start) * ((turn * GOLDEN_RATIO + 0.5) % 1))
            values = without_masked(read(slice(row, row + 1), columns))
            values = values[:, np.isfinite(values[:bands]).any(axis=0)]
            found += [values] if values.size else []
            if len(found) > _SAMPLED_TILES:
                break
        return np.hstack(found)

    def about(self) -> dict[str, Any]:
        """All that the page is told of the cube before it draws anything."""
        return (
            about(self.cube, self.sample, self.cube.visible())
            | about_a_sample(self.cube, self.sample)
            | {"remark": self.remark}
        )

    def first_band(self, facts: Mapping[str, Any]) -> Layer:
        """The band on which a page with these facts opens, rounded as the page names it."""
        return self.layer(f"{facts['firstBand']:.3f}")

    def look_ahead(self, facts: Mapping[str, Any], stopped: threading.Event) -> None:
        """Work on the picture that a page with these facts opens on, before it asks. A store's is quick without."""

    def status(self) -> dict[str, Any]:
        """What may change while the page is open."""
        marks = [{"box": box, "words": "damaged"} for box in sorted(self.damaged.copy())[:MOST_MARKS]]
        return {"built": self.built, "problem": self.problem, "faults": faulty_tiles(self.cube) + marks}

    @property
    def faults_found(self) -> int:
        """A count that changes when the `status` has another faulty tile."""
        return len(self.damaged)

    def _as_bands(self, planes: Array) -> Array:
        return planes if self._loadings is None else np.asarray(self._loadings.T @ planes)

    def squares(self, spec: str, n: int, places: Iterable[tuple[int, int]]) -> list[Answer]:
        """Work on the squares at these (column, row) in turn, and return as many as one moment reaches."""
        deadline = time.monotonic() + _MOMENT
        answers: list[Answer] = []
        for column, row in places:
            try:
                answers.append(self.square(spec, n, column, row, deadline))
            except HyperftirError:
                if not answers:
                    raise
                break  # The page asks for the rest again, and then gets the error for that square alone.
            if time.monotonic() > deadline:
                break
        return answers

    def square(self, spec: str, n: int, column: int, row: int, deadline: float = 0) -> Answer:
        """Return SQUARE x SQUARE values of a layer, each of which stands for n x n pixels."""
        height, width = self.cube.shape[1:]
        side = SQUARE * n
        if (
            n < 1
            or n & (n - 1)
            or n > 2 * max(height, width)
            or not (0 <= row * side < height and 0 <= column * side < width)
        ):
            raise UsageError("That square is not part of the image.")
        area = slice(row * side, min(height, (row + 1) * side)), slice(column * side, min(width, (column + 1) * side))
        begin = partial(self._drawing, spec, self.layer(spec), n, area)
        return self._go_on((spec, n, column, row), begin, deadline)

    def _drawing(self, spec: str, layer: Layer, n: int, area: Area) -> Iterator[Answer | None]:
        return drawing(layer, n, area)

    def spectrum(self, box: Region) -> Answer:
        """The mean of a box of pixels, leaving out what has no data."""
        self.cube.labels.require_spectra("The store")
        return self._go_on(box, partial(self._averaging, pixels_of_region("The image", box, self.cube.shape[1:])))

    def _averaging(self, area: Area) -> Iterator[Answer]:
        raster = self._spectra
        statistics = BandStatistics(raster.shape[0])
        parts = [part for _, part in raster.areas_within(area)]
        # In a scattered order, so that the mean so far already stands for the whole box
        for done, number in enumerate(np.argsort(np.arange(len(parts)) * GOLDEN_RATIO % 1), 1):
            for planes in raster.runs(slice(0, raster.shape[0]), parts[number], 1):
                statistics.add(planes, moments(raster.read(planes, *parts[number])))
            if done < len(parts):
                yield Answer(self._as_bands(statistics.mean), done / len(parts))
        yield Answer(self._as_bands(statistics.mean), 1)

    def spectrum_within(self, key: Hashable, find: Callable[[], Runs]) -> Answer:
        """The mean of a region, whose runs of pixels are found at the first request under its `key`."""

        def begin() -> Iterator[Answer]:
            runs = find()
            area = runs.area if runs.size else (slice(0, 1), slice(0, 1))
            yield from self._averaging_classes(area, partial(painted, runs), np.zeros(1, int))

        self.cube.labels.require_spectra("The store")
        return self._go_on(key, begin)

    def class_spectra(self, name: str) -> Answer:
        """The mean spectrum of each class of a map that its legend lists, one after the other."""
        self.cube.labels.require_spectra("The store")
        raster = self.layer(f"map:{name}").raster
        classes = np.array(list(listed_classes(self.cube, name)))
        whole = slice(0, raster.shape[1]), slice(0, raster.shape[2])
        work = partial(self._averaging_classes, whole, lambda part: raster.read(ALL, *part)[0], classes)
        return self._go_on(("spectra", name), work)

    def _averaging_classes(self, area: Area, image_of: Callable[[Area], Array], classes: Array) -> Iterator[Answer]:
        """The mean of each of these values of an image, as (classes, bands). A tile without any is not read."""
        raster = self._spectra
        sums, counts = np.zeros((2, raster.shape[0], len(classes)))
        parts = [part for _, part in raster.areas_within(area)]
        for done, number in enumerate(np.argsort(np.arange(len(parts)) * GOLDEN_RATIO % 1), 1):
            image = image_of(parts[number]).ravel()
            pixels = np.flatnonzero(np.isin(image, classes))
            present = np.flatnonzero(np.isin(classes, image[pixels]))
            members = (image[pixels, None] == classes[present]).astype(np.float32)
            for planes in raster.runs(slice(0, raster.shape[0]), parts[number], 1) if pixels.size else ():
                values = raster.read(planes, *parts[number]).reshape(planes.stop - planes.start, -1)[:, pixels]
                known = np.isfinite(values)
                sums[planes, present] += np.where(known, values, 0) @ members
                counts[planes, present] += known.astype(np.float32) @ members
            if done < len(parts):
                yield Answer(self._as_bands(sums / counts).T, done / len(parts))
        yield Answer(self._as_bands(sums / counts).T, 1)

    def class_counts(self, name: str) -> Answer:
        """The pixels in each class of a map that its legend lists."""
        raster = self.layer(f"map:{name}").raster
        classes = listed_classes(self.cube, name)

        def counting() -> Iterator[Answer]:
            counts = np.zeros(max(classes, default=0) + 1)
            areas = [] if (known := self.cube.class_counts(name)) else list(squares(raster.shape[1:], _COUNTED_SIDE))
            counts[list(classes)] = [known.get(value, 0) for value in classes]
            for done, number in enumerate(np.argsort(np.arange(len(areas)) * GOLDEN_RATIO % 1), 1):
                image = raster.read(ALL, *areas[number])
                counts += np.bincount(image[(image >= 0) & (image < len(counts))].astype(np.intp), None, len(counts))
                if done < len(areas):
                    yield Answer(counts[list(classes)], done / len(areas))
            yield Answer(counts[list(classes)], 1)

        return self._go_on(("counts", name), counting)

    def _go_on(self, key: Hashable, begin: Callable[[], Iterator[Answer | None]], deadline: float = 0) -> Answer:
        with self._lock:
            work = self._works[key] = self._works.pop(key) if key in self._works else _Work(begin())
            if len(self._works) > _REMEMBERED:
                self._works.popitem(last=False)
        try:
            with self._asked():
                return work.go_on(deadline or time.monotonic() + _MOMENT)
        except Exception:
            self._works.pop(key, None)
            raise

    @contextmanager
    def _asked(self) -> Iterator[None]:
        with self._turns, np.errstate(all="ignore"):
            self._last_asked = time.monotonic()
            yield
            self._last_asked = time.monotonic()
        self._spectra.inner.check_unchanged()

    def _worth_building(self) -> list[WithLevels]:
        return [*[self._spectra] * self.cube.labels.has_spectra, *self._maps.values()]

    def build(self, stopped: threading.Event) -> None:
        """Build the levels that the store lacks, whenever the user asks for nothing else."""

        def pause() -> None:
            while time.monotonic() - self._last_asked < _QUIET and not stopped.wait(0.05):
                pass
            if stopped.is_set():
                raise InterruptedError

        try:
            pause()
            first = self._maps.get(self.cube.main_classes or "")
            rasters = sorted(self._worth_building(), key=lambda it: it is not first)
            blocks = [(raster, block) for raster in rasters for block in raster.blocks_to_build()]
            # A map's block is far less work than a block of all bands.
            shares = np.cumsum([30 + raster.shape[0] for raster, _ in blocks])
            for (raster, block), share in zip(blocks, shares, strict=True):
                raster.build(block, pause)
                self.built = float(share / shares[-1])
        except Exception as error:  # such as a full disk, or a fault in a user's lazy cube
            self.problem = f"The overview was not finished ({error}), so wide views are slow."
        self.built = 1.0
