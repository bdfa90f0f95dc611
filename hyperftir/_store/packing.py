"""Compressing rounded float32 to Blosc's format (bit shuffle and LZ4), about twice as fast as Blosc itself does.

Blosc would take longer than the transform. But rounding leaves most planes of bits constant, and the rest are noise or
repeat one another. So only the planes that vary are gathered, and matches are looked for four bytes at a time.
Blosc itself reads the result. This file needs Numba.
"""

from typing import Any

import numpy as np
from llvmlite import ir
from numba import types
from numba.extending import intrinsic, register_jitable

from hyperftir._arrays import Array

# Values that fill one word of a plane of bits
GROUP = 64
_HASH_BITS, _SCRAMBLE = 11, np.uint64(0x9E3779B97F4A7C15)
# Format 2, LZ4's format 1, flags for LZ4 with bit shuffle and unsplit blocks, and four bytes a value
_HEADER = 2 | 1 << 8 | 0x34 << 16 | 4 << 24


@intrinsic  # type: ignore[untyped-decorator]
def _bits(context: Any, values: Any, at: Any, mask: Any) -> Any:
    """One bit of each of 64 values, as a word."""

    def generate(context: Any, builder: Any, signature: Any, arguments: Any) -> Any:
        array = context.make_array(signature.args[0])(context, builder, arguments[0])
        vector = ir.VectorType(ir.IntType(32), GROUP)
        loaded = builder.load(builder.bitcast(builder.gep(array.data, [arguments[1]]), vector.as_pointer()), align=4)
        zeros = ir.Constant(vector, None)
        masks = builder.shuffle_vector(builder.insert_element(zeros, arguments[2], ir.IntType(32)(0)), zeros, zeros)
        return builder.bitcast(builder.icmp_unsigned("!=", builder.and_(loaded, masks), zeros), ir.IntType(64))

    return types.uint64(values, types.intp, types.uint32), generate


@intrinsic  # type: ignore[untyped-decorator]
def _put(context: Any, out: Any, at: Any, number: Any) -> Any:
    """Store a number of any width at any byte."""

    def generate(context: Any, builder: Any, signature: Any, arguments: Any) -> Any:
        array = context.make_array(signature.args[0])(context, builder, arguments[0])
        place = builder.bitcast(builder.gep(array.data, [arguments[1]]), arguments[2].type.as_pointer())
        builder.store(arguments[2], place, align=1)
        return context.get_dummy_value()

    return types.void(out, types.intp, number), generate


@register_jitable  # type: ignore[untyped-decorator]
def _shuffle(values: Array, words: Array) -> None:
    """Fill `words` with the 32 planes of the values' bits, the lowest first."""
    in_any = np.uint32(0)
    in_all = np.uint32(0xFFFFFFFF)
    for at in range(len(values)):
        in_any = np.uint32(in_any | values[at])
        in_all = np.uint32(in_all & values[at])
    each = len(values) // GROUP
    for bit in range(32):
        mask = np.uint32(1 << bit)
        plane = words[bit * each : (bit + 1) * each]
        if in_any & mask and not in_all & mask:
            for at in range(each):
                plane[at] = _bits(values, at * GROUP, mask)
        else:
            plane[:] = np.uint64(0xFFFFFFFFFFFFFFFF) if in_all & mask else np.uint64(0)


@register_jitable(inline="always")  # type: ignore[untyped-decorator]
def _length(out: Array, end: int, length: int) -> int:
    """Write what LZ4's token cannot hold of a length."""
    if length < 15:
        return end
    whole, rest = divmod(length - 15, 255)
    for at in range(end, end + whole):
        out[np.uintp(at)] = 255
    out[np.uintp(end + whole)] = rest
    return end + whole + 1


@register_jitable  # type: ignore[untyped-decorator]
def _compress(words: Array, seen: Array, out: Array, end: int) -> int:
    """Append the words as an LZ4 block. `seen` is for where a word of each hash was last."""
    width = words.itemsize
    # LZ4 wants a block to end in literals.
    last = len(words) - 16 // width
    seen[:] = 0
    written = 0
    at = 1
    while written < len(words):
        back = 0
        while at < last:
            word = words[np.uintp(at)]
            slot = np.uint64(word) * _SCRAMBLE >> np.uint64(64 - _HASH_BITS)
            earlier = int(np.intp(seen[slot]))
            seen[slot] = at
            if word == words[np.uintp(earlier)] and width * (at - earlier) < 2**16:
                back = at - earlier
                break
            at += 1
        start = at = at if back else len(words)
        while at < last and words[np.uintp(at)] == words[np.uintp(at - back)]:
            at += 1
        literals = width * (start - written)
        matched = max(0, width * (at - start) - 4)
        out[np.uintp(end)] = min(literals, 15) << 4 | min(matched, 15)
        end = _length(out, end + 1, literals)
        for number in range(start - written):
            _put(out, end + width * number, words[np.uintp(written + number)])
        end += literals
        if back:
            _put(out, end, np.uint16(width * back))
            end = _length(out, end + 2, matched)
        written = at
    return end


def pack(blocks: Array, out: Array) -> int:
    """Write (blocks, values) of uint32 to the bytes `out`, which have room for twice as much. Returns their number."""
    count, size = blocks.shape
    words = np.empty(size // 2, np.uint64)
    seen = np.empty(2**_HASH_BITS, np.uint32)
    end = 16 + 4 * count
    for number in range(count):
        _put(out, 16 + 4 * number, np.uint32(end))
        _shuffle(blocks[number], words)
        length = _compress(words.view(np.uint32), seen, out, end + 4) - end - 4
        if length >= 4 * size:  # Blosc takes a block of its full size as not compressed
            length = 4 * size
            for at in range(len(words)):
                _put(out, end + 4 + 8 * at, words[at])
        _put(out, end, np.uint32(length))
        end += 4 + length
    for number, field in enumerate((_HEADER, 4 * count * size, 4 * size, end)):
        _put(out, 4 * number, np.uint32(field))
    return int(end)
