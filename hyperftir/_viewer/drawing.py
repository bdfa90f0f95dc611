"""Drawing one square of a band or a map at one zoom, in steps: a first picture, and then the sharp one."""

import threading
from collections.abc import Iterator
from contextlib import contextmanager, nullcontext
from functools import partial
from typing import Any, NamedTuple

import numpy as np

from hyperftir._arrays import Array, moved
from hyperftir._model.band_weights import ratio_to_show, term_or_ratio
from hyperftir._model.grid import MAP_CHUNK, Area, binned_span
from hyperftir._viewer.levels import WithLevels

SQUARE = 256
# In one square, so many are too slow for a first picture.
_SLOW_TILES = 256
# Seconds after which a piece of a picture is taken to be waiting for a disk
_PATIENCE = 0.002
_turn = threading.Lock()


class Answer(NamedTuple):
    """Values, and the share of the work on them that is `done`. Some of them may stand in for others, as a preview."""

    values: Array
    done: float
    is_preview: bool = False


class Layer(NamedTuple):
    """One or two weighted sums of a raster's planes. Two are a ratio, whose denominator must exceed the `least`.

    Each sum has its entry of the `offsets` added.
    """

    raster: WithLevels
    terms: list[tuple[slice, Array]]
    about: dict[str, Any]
    least: float = 0.0
    offsets: tuple[float, ...] = (0.0, 0.0)


@contextmanager
def _in_turn() -> Iterator[None]:
    """Take turns at small reads, unless the disk is slow.

    From the page cache, threads that hand over the GIL at every call take longer together than one does alone.
    """
    has_turn = _turn.acquire(timeout=_PATIENCE)
    try:
        yield
    finally:
        if has_turn:
            _turn.release()


def _image(layer: Layer, level: int, n: int, area: Area) -> Array:
    """An area of a layer in bins of n pixels, from a level that may be finer or coarser than that."""
    raster = layer.raster
    terms = []
    for (span, weights), offset in zip(layer.terms, layer.offsets, strict=False):
        runs = raster.runs(span, area, level)
        total = sum(
            np.einsum("b,byx->yx", weights[moved(run, span.start)].astype("f4"), raster.read(run, *area, level))
            for run in runs
        )
        terms.append(raster.coarser(np.asarray(total + offset)[None], max(1, n // level))[0])
    image = ratio_to_show(terms[0], terms[1], layer.least) if terms[1:] else term_or_ratio(*terms)
    return image.repeat(level // n, axis=0).repeat(level // n, axis=1) if level > n else image


def part_of_square(values: Array, n: int, area: Area, piece: Area) -> Array:
    """The part of a square's values, which are an `area` in bins of n pixels, that a piece of that area has."""
    return values[*(binned_span(moved(span, whole.start), n) for span, whole in zip(piece, area, strict=True))]


def drawing(layer: Layer, n: int, area: Area) -> Iterator[Answer | None]:
    """A square, roughly at first, and then from the coarsest level that shows all its detail.

    It is half `done` once the first picture is whole.
    """
    raster = layer.raster
    levels = raster.levels_of(area)
    sharp = max(level for level in levels if level <= n)
    is_stored = raster.damaged is not None
    # A few chunks of a map are read as quickly as a coarser level is.
    is_quick = raster.shape[0] == 1 and is_stored and n * SQUARE < MAP_CHUNK
    coarser = [level for level in levels if level > n and not is_quick] or [sharp]
    # Each tile is a file to open, except in the coarsest level of a large slide.
    first = max(coarser) if len(raster.grid.places_within(*area)) >= _SLOW_TILES else min(coarser)
    values = np.full((SQUARE, SQUARE), np.nan, np.float32)

    part_of = partial(part_of_square, values, n, area)
    if sketch := raster.sketch(area, first):
        for corner, parts in sketch:
            value = _image(layer, first, first, corner)[0, 0]
            for piece in parts:
                part_of(piece)[...] = value
            yield Answer(values, 0)
        yield from (Answer(values, 0.5), None)
    passes = list(dict.fromkeys([first, sharp]))
    shares = [0.5, 0.75, 1] if sketch else [0, 0.5, 1]
    for level, before, after in zip(passes, shares[:-1], shares[-len(passes) :], strict=False):
        pieces = raster.pieces(area, level, max(n, level))
        for done, piece in enumerate(pieces, 1):
            part = part_of(piece)
            with _in_turn() if is_stored else nullcontext():
                part[...] = _image(layer, level, n, piece)[: part.shape[0], : part.shape[1]]
            yield Answer(values, before + (after - before) * done / len(pieces))
        if pieces and level != sharp:
            yield None
    yield Answer(values, 1)
