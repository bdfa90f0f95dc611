"""Interferograms as one or two columns of text, however people save them."""

import codecs
import re
import unicodedata
from collections import Counter
from pathlib import Path

import numpy as np

from hyperftir._arrays import Array
from hyperftir._errors import HyperftirError
from hyperftir._model.acquisition import MAX_POINTS

_SUFFIXES = (".txt", ".csv", ".dpt", ".tsv")
_MAX_BYTES = 128 * MAX_POINTS
_NUMBER = r"[+-]?(?:[0-9]+(?:[.,][0-9]*)?|[.,][0-9]+)(?:[eE][+-]?[0-9]+)?"
_DATA = re.compile(r"[,;|\s\"']*[+-]?[.,]?[0-9][-+.,;|\"'\s0-9eE]*")
_DATE = re.compile(r"[0-9]{1,4}([-./])[0-9]{1,2}\1[0-9]{2,4}\b|[0-9]{1,2}:[0-9]{2}")
# A number with something stuck to it, or with a cell after it
_DAMAGED = re.compile(rf"[(\"']?(?>{_NUMBER})(?:[^ ]| *[;|]| +\(?[-+0-9#]| +(?:nan|inf))", re.IGNORECASE)
# What programs and spreadsheets write in a number's place
_NOT_A_VALUE = re.compile(r"(?:[+-]?(?:nan|inf|infinity)|#?n/a|#[a-z/0]+[!?])$|#n/a[,;\t]", re.IGNORECASE)

Line = tuple[int, str]


def is_text(path: Path) -> bool:
    return path.suffix.lower() in _SUFFIXES and not path.is_dir()


def read_text(path: Path) -> Array:
    """The signal. A first column, if there are two, must count evenly and is otherwise unused."""
    lines = _data_lines(path, _decode(path))
    rows = _split(path, lines)
    columns = Counter(map(len, rows)).most_common(1)[0][0]
    for (number, line), row in zip(lines, rows, strict=True):
        if len(row) != columns or not all(re.fullmatch(_NUMBER, cell) for cell in row):
            raise HyperftirError(
                f"{path}, line {number}: {line[:60]!r} is not {columns} plain number{'s' * (columns > 1)} "
                "like the others. Correct the line, and leave out thousands separators."
            )
    if columns > 2:
        raise HyperftirError(
            f"{path}, line {lines[0][0]}: {lines[0][1][:60]!r} reads as {columns} columns. Save one column "
            "(signal) or two (position, signal), with semicolons or tabs between them if decimals have commas."
        )
    table = np.column_stack([_column(path, lines, [row[i] for row in rows]) for i in range(columns)])
    steps = np.diff(table[:, -1])
    if (steps > 0).all() or (steps < 0).all():
        raise HyperftirError(
            f"{path}: its last column only {'rises' if steps[0] > 0 else 'falls'}, so it is a position and not a "
            "signal. Save the signal alone, or after the position."
        )
    if columns == 1:
        return table[:, 0]
    _check_even(path, lines, table[:, 0])
    return table[:: 1 if table[-1, 0] > table[0, 0] else -1, 1]


def _decode(path: Path) -> str:
    try:
        if path.stat().st_size > _MAX_BYTES:
            raise HyperftirError(
                f"{path}: is larger than the limit of {_MAX_BYTES} bytes for one interferogram. Check the file."
            )
        raw = path.read_bytes()
    except OSError as error:
        raise HyperftirError(f"{path}: cannot be read ({error.strerror}). Check the path.") from error
    if raw.startswith((codecs.BOM_UTF32_LE, codecs.BOM_UTF32_BE)):
        encoding = "utf-32"
    elif raw.startswith((codecs.BOM_UTF16_LE, codecs.BOM_UTF16_BE)):
        encoding = "utf-16"
    elif raw.count(0) > len(raw) // 4:
        encoding = "utf-16-le" if raw[1::2].count(0) > raw[::2].count(0) else "utf-16-be"
    else:
        encoding = "utf-8"  # numbers are ASCII in every code page, so only titles can suffer
    text = unicodedata.normalize("NFKC", raw.decode(encoding, errors="replace"))
    return text.translate({0xFEFF: None, 0x200B: None, 0x1A: None, 0x2212: "-"})


def _data_lines(path: Path, text: str) -> list[Line]:
    """The numbered lines that hold data: comments, titles above them and notes below them are dropped."""
    numbered = [(number, line.strip()) for number, line in enumerate(text.splitlines(), 1)]
    lines = [
        (number, line)
        for number, line in numbered
        if line.strip(",;|\"' \t") and (_NOT_A_VALUE.match(line) or not line.startswith("#"))
    ]
    is_data = [bool(_DATA.fullmatch(line)) and not _DATE.match(line) for _, line in lines]
    if sum(is_data) < 8:
        raise HyperftirError(
            f"{path}: holds no interferogram. Save at least 8 lines of one or two numbers, and no other column."
        )
    first, last = is_data.index(True), len(lines) - is_data[::-1].index(True)

    def is_damaged(line: str) -> bool:
        return bool(_NOT_A_VALUE.match(line) or _DAMAGED.match(line)) and not _DATE.match(line)

    # A damaged value at either end must be reported, and not be taken for a title or a note.
    while first > 0 and is_damaged(lines[first - 1][1]):
        first -= 1
    while last < len(lines) and is_damaged(lines[last][1]):
        last += 1
    if last - first > MAX_POINTS:
        raise HyperftirError(f"{path}: has {last - first} points, beyond the limit of {MAX_POINTS}. Cut it shorter.")
    return lines[first:last]


def _split(path: Path, lines: list[Line]) -> list[list[str]]:
    """The cells of each line, by the one separator that the file uses."""
    texts = [line for _, line in lines]

    def mostly(pattern: str) -> bool:
        return sum(bool(re.search(pattern, text)) for text in texts) > len(texts) / 2

    if mostly(r"[;|\t]"):
        separator = r"[;|\t]+"
    elif mostly('"'):
        separator = r',(?=(?:[^"]*"[^"]*")*[^"]*$)|(?<=")\s+(?=")'
    elif mostly(r",\s|\s,"):
        separator = r"\s*,\s+|\s+,\s*|,$"
    elif mostly(r"\s"):
        separator = r"\s+"
    elif mostly(",") and _commas_separate(texts):
        separator = ","
    else:
        separator = r"[;|\s]+"
    return [[cell.strip("\"' ") for cell in re.split(separator, text) if cell.strip("\"' ")] for text in texts]


def _commas_separate(texts: list[str]) -> bool:
    """Is "12,345" two columns or one number? A position keeps going one way, and a signal does not."""
    if not all(re.fullmatch(r"[+-]?[0-9]*(,[0-9]*)?([eE][+-]?[0-9]+)?", text) for text in texts):
        return True
    steps = np.sign(np.diff([float(re.split("[,eE]", text)[0].rstrip("+-") or 0) for text in texts]))
    return bool(abs(steps.mean()) > 0.9)


def _column(path: Path, lines: list[Line], cells: list[str]) -> Array:
    marks = {mark: next((i for i, cell in enumerate(cells) if mark in cell), None) for mark in ".,"}
    if marks["."] is not None and marks[","] is not None:
        raise HyperftirError(
            f"{path}: line {lines[marks['.']][0]} has a decimal point and line {lines[marks[',']][0]} a comma, "
            "so one may be a thousands separator. Save the numbers with one decimal mark and no separator."
        )
    marked = [i for i, cell in enumerate(cells) if "." in cell or "," in cell]
    grouped = all(re.fullmatch(r"[+-]?[1-9][0-9]{0,2}[.,][0-9]{3}", cells[i]) for i in marked)
    if marked and grouped and (len(marked) < len(cells)):
        raise HyperftirError(
            f"{path}, line {lines[marked[0]][0]}: {cells[marked[0]]!r} is ambiguous: the mark may be a decimal "
            "one or a thousands separator. Save the numbers without thousands separators."
        )
    values = np.array([float(cell.replace(",", ".")) for cell in cells])
    beyond = np.flatnonzero(np.abs(values) > np.finfo(np.float32).max)
    if beyond.size:
        raise HyperftirError(f"{path}, line {lines[beyond[0]][0]}: {cells[beyond[0]]!r} is too large. Correct it.")
    return values


def _check_even(path: Path, lines: list[Line], position: Array) -> None:
    steps = np.diff(position)
    step = (position[-1] - position[0]) / len(steps)
    # Wide enough for rounded positions, and narrow enough for one lost or doubled line
    if not np.all(np.abs(steps - step) < 0.6 * abs(step)):
        number = lines[int(np.argmax(np.abs(steps - step))) + 1][0]
        raise HyperftirError(
            f"{path}, line {number}: the first column is not evenly spaced here. It must be the position, "
            "with the signal second. Restore any lost lines, or save the signal alone."
        )
