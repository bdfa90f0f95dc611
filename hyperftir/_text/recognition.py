"""Telling text by its content, decoding it, and naming the binary files of other vendors."""

import codecs
import re
import unicodedata
from pathlib import Path

from hyperftir._errors import HyperftirError

TEXT_SUFFIXES = (".txt", ".csv", ".dpt", ".tsv")
_HEAD_BYTES = 2**16
# A format's first bytes, its extensions, its name, and how its program saves text
_FOREIGN = (
    (b"\x0a\x0a\xfe\xfe", r"\.[0-9]{1,4}", "a Bruker OPUS file", "OPUS, as a data point table (.dpt)"),
    (b"Spectral Data File", r"\.(spa|spg|srs)", "a Thermo OMNIC file", "OMNIC, as CSV"),
    (b"PEPE", r"\.(sp|fsm)", "a PerkinElmer file", "Spectrum, as ASCII"),
    (None, r"\.spc", "a Galactic SPC file", "the program that made it, as CSV"),
)


def decode(raw: bytes) -> str:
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


def _is_binary(text: str) -> bool:
    return len(re.findall(r"[\x00-\x08\x0e-\x1f]", text.rstrip("\0"))) > len(text) / 100


def _head(path: Path) -> bytes:
    try:
        if path.is_file():
            with path.open("rb") as file:
                return file.read(_HEAD_BYTES)
    except OSError:  # whoever opens it next says why
        pass
    return b""


def is_text(path: Path) -> bool:
    """Whether it is named as text, or whatever its name, has lines of numbers."""
    if path.suffix.lower() in TEXT_SUFFIXES:
        return not path.is_dir()
    text = decode(_head(path))
    # The vendor's ENVI header lists its wavenumbers, and belongs to a measurement.
    if _is_binary(text) or text.startswith("ENVI") or path.suffix.lower() == ".cfg":
        return False
    return (
        sum(bool(re.search(r"(^|[,;|\t])[\s\"']{0,40}[+-]?[.,]?[0-9]", line[:200])) for line in text.splitlines()) >= 8
    )


def refuse_foreign(path: Path) -> None:
    """Raise if this is another vendor's binary file."""
    head = _head(path)
    for magic, suffixes, kind, program in _FOREIGN:
        is_named_so = re.fullmatch(suffixes, path.suffix.lower()) and not is_text(path)
        if head and ((magic and head.startswith(magic) and _is_binary(head.decode("latin-1"))) or is_named_so):
            raise HyperftirError(
                f"{path}: is {kind}, which is binary and not read here. Export its interferogram from {program}, "
                "and convert that with --laser-wavenumber and --sampling."
            )
