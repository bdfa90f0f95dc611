"""The slides that one viewer shows: a single cube, or those of a folder, of which only the latest are kept open."""

import gc
import io
import os
import tempfile
import threading
from collections import OrderedDict
from collections.abc import Sequence
from contextlib import ExitStack, suppress
from functools import cached_property, lru_cache
from pathlib import Path
from typing import TYPE_CHECKING, Any

from hyperftir._errors import HyperftirError, UsageError
from hyperftir._formats.discovery import slides_below
from hyperftir._formats.opening import open_cube
from hyperftir._jobs.cubes import Making, source_for, spectra_behind, with_spectra_kept
from hyperftir._jobs.job import plan_job
from hyperftir._jobs.on_demand import OnDemand
from hyperftir._system.paths import absolute
from hyperftir._viewer.about import title_of
from hyperftir._viewer.page import page
from hyperftir._viewer.raw_slide import RawSlide
from hyperftir._viewer.slide import Slide

if TYPE_CHECKING:
    from hyperftir._viewer.tables import TableInTheMaking
    from hyperftir._xarray.reading import CubeLike

_KEPT_OPEN = 3
_LARGEST_OVERLAY = 8192


def _slide_of(given: "CubeLike", making: Making, folder: Path, stack: ExitStack) -> Slide:
    """Open what a user gives. The `stack` gets whatever must be closed with the slide."""
    if making.applies_to(given):
        request = with_spectra_kept(making.request())
        job = OnDemand(plan_job(source_for(given, request, is_growing=True), request))
        stack.callback(job.close)
        return RawSlide(job, folder)
    from hyperftir._export.maps import without_any_spectra  # late, as raw files need neither xarray nor Zarr

    if maps := without_any_spectra(given):
        return Slide(maps, folder)
    cube = open_cube(given, despite_lost_tiles=True)
    if cube.labels.has_spectra:
        return Slide(cube, folder)
    if cube.path is None:
        return Slide(cube, folder, "Only the maps were kept.")
    try:
        job = spectra_behind(cube.path)
    except HyperftirError as error:
        return Slide(cube, folder, f"Only the maps were kept, and the spectra cannot be made again. {error}")
    stack.callback(job.close)
    return RawSlide(job, folder, cube)


class OpenSlide:
    """A slide with its page and its latest tables. Its overview is built meanwhile, until it is closed."""

    def __init__(self, given: "CubeLike", making: Making, titles: Sequence[str], number: int) -> None:
        self._titles, self._number = titles, number
        with ExitStack() as stack:
            folder = stack.enter_context(tempfile.TemporaryDirectory(prefix="hyperftir-", ignore_cleanup_errors=True))
            self.slide = _slide_of(given, making, Path(folder), stack)
            stopped = threading.Event()
            builder = threading.Thread(target=self._prepare, args=(stopped,), daemon=True)
            builder.start()
            stack.callback(builder.join, 5)
            stack.callback(stopped.set)
            self.close = stack.pop_all().close
        self._lock = threading.Lock()
        self._tables = lru_cache(2)(self._new_table)

    def _prepare(self, stopped: threading.Event) -> None:
        """Make the page and begin its first picture while the browser starts, and then build the overview."""
        with suppress(Exception):  # whoever asks for the page or the picture is told
            _ = self.page
            self.slide.look_ahead(self._about, stopped)
        self.slide.build(stopped)

    def _new_table(self, name: str, split: str, min_pixels: int) -> "TableInTheMaking":
        from hyperftir._viewer.tables import TableInTheMaking  # late, as SciPy would hold up the first picture

        return TableInTheMaking(self.slide.cube, name, split, min_pixels)

    def table(self, name: str, split: str, min_pixels: int) -> "TableInTheMaking":
        with self._lock:
            return self._tables(name, split, min_pixels)

    @cached_property
    def _about(self) -> dict[str, Any]:
        found = self.slide.about() | {"slides": self._titles, "slide": self._number}
        # This spares the first picture a request. If it fails, the page makes that, and is told why.
        with suppress(HyperftirError):
            found["aboutFirstBand"] = self.slide.first_band(found).about if "firstBand" in found else None
        return found

    @cached_property
    def page(self) -> bytes:
        cube = self.slide.cube
        own = title_of(cube.path) if cube.path else cube.labels.long_name if cube.labels.has_spectra else "Maps"
        title = self._titles[self._number] if self._titles else own
        return page(cube, title, self._about, is_live=True).encode(errors="replace")

    @cached_property
    def overlay(self) -> bytes:
        from PIL import Image

        buffer = io.BytesIO()
        for image in self.slide.cube.visible()[:1]:
            picture = Image.fromarray(image.rgb)
            picture.thumbnail((_LARGEST_OVERLAY, _LARGEST_OVERLAY))
            picture.save(buffer, "jpeg", quality=90)
        return buffer.getvalue()


class Shelf:
    """What a user gives to look at. A folder of several slides has their `titles`, and anything else has none."""

    def __init__(self, given: "CubeLike", making: Making) -> None:
        folder = absolute(given) if isinstance(given, str | os.PathLike) else None
        paths = slides_below(folder) if folder else []
        self._given: Sequence[CubeLike] = paths or [given]
        self.titles = [
            (path.parent.relative_to(folder) / title_of(path)).as_posix() for path in paths if folder and paths[1:]
        ]
        self._making = making
        self._open: OrderedDict[int, OpenSlide] = OrderedDict()
        self._lock = threading.Lock()

    def __getitem__(self, number: int) -> OpenSlide:
        if number >= len(self._given):
            raise UsageError("There is no slide of that number.")
        with self._lock:
            if number not in self._open:
                self._open[number] = OpenSlide(self._given[number], self._making, self.titles, number)
            self._open.move_to_end(number)
            if len(self._open) > _KEPT_OPEN:
                self._open.popitem(last=False)[1].close()
                # A slide's caches refer back to it, and would keep its pictures until a rare full collection.
                gc.collect()
            return self._open[number]

    def close(self) -> None:
        with self._lock:
            self._given = ()
            while self._open:
                self._open.popitem()[1].close()
