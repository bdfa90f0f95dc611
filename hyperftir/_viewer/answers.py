"""What the viewer's server answers to each request of its page. The other end is `scripts/live.js`."""

import hashlib
import json
import re
from collections.abc import Mapping
from html import escape
from typing import Any, NamedTuple

import numpy as np

from hyperftir._arrays import Array
from hyperftir._errors import HyperftirError
from hyperftir._viewer import examples
from hyperftir._viewer.about import about_a_sample, about_the_bands
from hyperftir._viewer.drawing import Answer
from hyperftir._viewer.regions import runs_within
from hyperftir._viewer.shelf import OpenSlide, Shelf

# The requests that bring content, which is too long for an address. Nothing of it is kept.
WITH_CONTENT = ("annotation", "example", "reference")
_HTML = "text/html; charset=utf-8"


class Reply(NamedTuple):
    body: bytes
    kind: str
    headers: Mapping[str, object] = {}


def _numbers(query: Mapping[str, str], key: str, count: int = 1, default: str = "") -> Any:
    text = query.get(key, default)
    if not re.fullmatch(",".join([r"[0-9]{1,9}"] * count), text):
        raise HyperftirError(f"{key} takes {count} whole numbers.")
    return tuple(map(int, text.split(",")))


def reply_to(shelf: Shelf, name: str, query: Mapping[str, str], content: bytes) -> Reply | None:
    """Answer the request of this name. None if there is no such request."""
    (number,) = _numbers(query, "slide", default="0")
    try:
        shown = shelf[number]
    except (HyperftirError, OSError) as error:
        if name or not shelf.titles:
            raise
        return Reply(_list_of_slides(shelf, str(error)), _HTML)
    if name == "":
        return Reply(shown.page, _HTML)
    if name == "visible":
        return Reply(shown.overlay, "image/jpeg")
    if name == "squares":
        places = [_numbers({"at": place}, "at", 2) for place in query.get("at", "").split(" ")]
        squares = shown.slide.squares(query.get("layer", ""), _numbers(query, "n")[0], places)
        return _reply_with(shown, [each._replace(values=_without_repeats(each.values)) for each in squares])
    if answer := _values(shown, name, query, content):
        return _reply_with(shown, [answer])
    facts = _facts(shown, name, query)
    return None if facts is None else Reply(json.dumps(facts).encode(), "application/json")


def _without_repeats(square: Array) -> Array:
    """A square at the coarsest resolution that loses nothing. Most first pictures are then a sixteenth of the bytes."""
    bits = square.view(np.uint32)
    while len(bits) > 1 and np.array_equal(bits[::2], bits[1::2]) and np.array_equal(bits[::2, ::2], bits[::2, 1::2]):
        bits = bits[::2, ::2]
    return bits.view(square.dtype)


def _reply_with(shown: OpenSlide, answers: list[Answer]) -> Reply:
    """The values of some answers, one after the other. The headers say how many each has, and how far it has got."""
    headers = {
        "Sizes": ",".join(str(answer.values.size) for answer in answers),
        "Done": ",".join(str(answer.done) for answer in answers),
        "Preview": ",".join(str(int(answer.is_preview)) for answer in answers),
        "Damaged": shown.slide.faults_found,
    }
    body = b"".join(np.ascontiguousarray(answer.values, "<f4").data for answer in answers)
    return Reply(body, "application/octet-stream", headers)


def _values(shown: OpenSlide, name: str, query: Mapping[str, str], content: bytes) -> Answer | None:
    slide = shown.slide
    match name:
        case "spectrum":
            return slide.spectrum(_numbers(query, "box", 4))
        case "annotation":
            return slide.spectrum_within(hashlib.sha256(content).digest(), lambda: runs_within(slide.cube, content))
        case "row":
            table, (row,) = shown.table(*_table_in(query)), _numbers(query, "row")
            table.after(0)
            if (listing := table.listing) is None:
                raise HyperftirError("The table is being made again. Try again in a moment.")
            return slide.spectrum_within((*_table_in(query), row), lambda: listing.runs_of(row))
        case "class-counts":
            return slide.class_counts(query.get("map", ""))
        case "class-spectra":
            return slide.class_spectra(query.get("map", ""))
        case "example":
            return Answer(examples.example(slide.cube, content.decode(errors="replace")), 1)
        case "reference":
            return Answer(examples.reference(slide.cube, query.get("name", "The file"), content), 1)
    return None


def _table_in(query: Mapping[str, str]) -> tuple[str, str, int]:
    return query.get("map", ""), query.get("split", ""), max(1, *_numbers(query, "least", default="1"))


def _facts(shown: OpenSlide, name: str, query: Mapping[str, str]) -> object:
    slide = shown.slide
    match name:
        case "layer":
            try:
                return slide.layer(query.get("layer", "")).about
            except HyperftirError as error:  # as while a band is being typed
                return {"problem": str(error)}
        case "status":
            return slide.status()
        case "sample":
            return about_a_sample(slide.cube, slide.sample) | about_the_bands(slide.cube, slide.sample)
        case "table":
            return shown.table(*_table_in(query)).after(*_numbers(query, "stage", default="0"))
    return None


def _list_of_slides(shelf: Shelf, problem: str) -> bytes:
    """The page in the place of a folder's slide that cannot be opened, with the way to the others."""
    links = "".join(f'<li><a href="?slide={at}">{escape(title)}</a></li>' for at, title in enumerate(shelf.titles))
    head = '<!DOCTYPE html><title>hyperftir</title><link rel="icon" href="data:,"><body style="font: 15px system-ui">'
    return f"{head}<p>{escape(problem)}</p><ol>{links}</ol>".encode(errors="replace")
