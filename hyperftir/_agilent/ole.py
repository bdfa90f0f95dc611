"""Writing a header's OLE compound file. olefile reads these but cannot create one."""

import struct

_SECTOR, _MINI_SECTOR, _MINI_LIMIT = 512, 64, 4096
_FREE, _END, _FAT = 0xFFFFFFFF, 0xFFFFFFFE, 0xFFFFFFFD
_STORAGE, _STREAM, _ROOT = 1, 2, 5
STREAM_NAME = "00000001-00000001"


def _entry(name: str, kind: int, *, right: int = _FREE, child: int = _FREE, start: int = 0, size: int = 0) -> bytes:
    text = (name + "\0").encode("utf-16-le")
    return struct.pack("<64sHBB3I36xIQ", text, len(text), kind, 1, _FREE, right, child, start, size)


def _padded(data: bytes, filler: bytes = b"\0") -> bytes:
    return data + filler * (-len(data) % _SECTOR)


def _table(entries: list[int]) -> bytes:
    return _padded(struct.pack(f"<{len(entries)}I", *entries), b"\xff")


def compound_file(stream: bytes) -> bytes:
    """A file whose `Spectra` storage holds `stream` and the IndexTable that names it."""
    if len(stream) < _MINI_LIMIT:
        raise ValueError("A stream this short would belong in the mini stream.")
    index = struct.pack("<II", 1, len(STREAM_NAME)) + STREAM_NAME.encode()
    # Sectors 0 to 2 are the directory, the mini FAT and the mini stream. In the vendor's files, the free
    # space after them has a stale copy of the stream's start, and other readers take the axis from there.
    stale = _padded(bytes(128) + stream[:64])
    count = -(-len(stream) // _SECTOR)
    tables = -(-(4 + count) // (_SECTOR // 4 - 1))
    if tables > 109:
        raise ValueError("A stream this long would need a DIFAT sector.")
    fat = [_END, _END, _END, _FREE, *range(5, 4 + count), _END, *[_FAT] * tables]
    directory = [
        _entry("Root Entry", _ROOT, child=1, start=2, size=_MINI_SECTOR),
        _entry("Spectra", _STORAGE, child=2),
        _entry("IndexTable", _STREAM, right=3, size=len(index)),
        _entry(STREAM_NAME, _STREAM, start=4, size=len(stream)),
    ]
    head = struct.pack(
        "<8s16x5H10x8I",
        bytes.fromhex("d0cf11e0a1b11ae1"),
        0x3E,
        3,
        0xFFFE,
        9,
        6,
        tables,
        0,
        0,
        _MINI_LIMIT,
        1,
        1,
        _END,
        0,
    )
    head += struct.pack(f"<{tables}I", *range(4 + count, 4 + count + tables))
    parts = [
        _padded(head, b"\xff"),
        *directory,
        _table([_END]),
        _padded(index),
        stale,
        _padded(stream),
        _table(fat),
    ]
    return b"".join(parts)
