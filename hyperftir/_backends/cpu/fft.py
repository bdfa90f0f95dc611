"""A real-input FFT on SIMD lanes, for any power-of-two length.

A DFT evaluates the polynomial Σ x[n] z^n at the roots of z^M - 1. `fold` splits that modulus into
z^(M/2) - 1, which is real and is folded again, and z^(M/4) + i, which holds all the odd bins: their other
half is its complex conjugate. `transform` splits such a complex block down to single bins. Two things make
this form quick: each pass over a block has constant twiddles, and zero filling costs no arithmetic.
The bins come out scrambled, and some conjugated. `bin_at` says where each one is.
"""

import numpy as np

from hyperftir._arrays import Array
from hyperftir._backends.cpu.simd import LANES, Complex, Pointer, Real, imag, inline, pair, real, splat, stage

# A block of this many complex values fills half of a 32 KiB L1 cache.
_L1_BLOCK = 256 if LANES == 8 else 64


def _bit_reversed(count: int) -> Array:
    """0..count-1 with their bits mirrored about the binary point: 0, 1/2, 1/4, 3/4, ..."""
    fractions = np.zeros(1)
    while len(fractions) < count:
        fractions = np.concatenate([fractions, fractions + 0.5 / len(fractions)])
    return fractions


def twiddles(length: int) -> Array:
    """w, w² and w³ for each node of the tree of moduli. Node b is z^n - w⁴, and its children are 2b, 2b + 1."""
    turns = np.outer(_bit_reversed(max(4, length // 2)), [1, 2, 3]) / 4
    return np.asarray(np.exp(-2j * np.pi * turns), np.complex64).view(np.float32)


def bin_at(length: int, size: int) -> Array:
    """The bin in each place of the transformed block of `size` values."""
    bins = np.rint(_bit_reversed(4 * size)[2 * size : 3 * size] * length).astype(np.int64)
    return np.asarray(np.minimum(bins, length - bins))


@inline
def _or_zero(x: Pointer, index: int, filled: int) -> Real:
    return x[index] if index < filled else splat(0)


@stage
def fold(x: Pointer, filled: int, size: int, block: Pointer) -> None:
    """Halve x, of 4 * size values with zeros from `filled` on, and put its odd bins' share in `block`."""
    wrapped = min(size, max(0, filled - 2 * size))
    for j in range(wrapped):
        a, b, c, d = x[j], x[j + size], x[j + 2 * size], _or_zero(x, j + 3 * size, filled)
        x[j], x[j + size] = a + c, b + d
        block[j] = pair(a - c, d - b)
    for j in range(wrapped, size):
        block[j] = pair(_or_zero(x, j, filled), 0 - _or_zero(x, j + size, filled))


@inline
def _twiddle(table: Pointer, node: int, power: int) -> Complex:
    return pair(table[6 * node + 2 * power - 2], table[6 * node + 2 * power - 1])


@inline
def _butterfly(z: Pointer, quarter: int, w1: Complex, w2: Complex, w3: Complex) -> None:
    a, b, c, d = z[0], z[quarter] * w1, z[2 * quarter] * w2, z[3 * quarter] * w3
    even, odd, e, f = a + c, b + d, a - c, b - d
    z[0], z[quarter] = even + odd, even - odd
    z[2 * quarter] = pair(real(e) + imag(f), imag(e) - real(f))
    z[3 * quarter] = pair(real(e) - imag(f), imag(e) + real(f))


@inline
def _radix4(z: Pointer, total: int, quarter: int, node: int, table: Pointer) -> None:
    """Split in four each of the blocks, `node` and its successors, that fill `total` values."""
    start = 0
    while start < total:
        w1, w2, w3 = _twiddle(table, node, 1), _twiddle(table, node, 2), _twiddle(table, node, 3)
        for j in range(quarter):
            _butterfly(z + (start + j), quarter, w1, w2, w3)
        start, node = start + 4 * quarter, node + 1


@stage
def transform(block: Pointer, size: int, table: Pointer) -> None:
    """Split a block from `fold` into its bins, in place."""
    span, node = size, 2
    if size & 0x2AAAAAAAAAAAAAAA:  # an odd power of two
        span, node, w = size // 2, 4, _twiddle(table, 2, 2)
        for j in range(span):
            a, b = block[j], block[j + span] * w
            block[j], block[j + span] = a + b, a - b
    while span > _L1_BLOCK:
        _radix4(block, size, span // 4, node, table)
        span, node = span // 4, node * 4
    # Finish each part while it is in the L1 cache.
    for part in range(size // span):
        z, quarter, first = block + part * span, span // 4, node + part
        while quarter > 4:
            _radix4(z, span, quarter, first, table)
            quarter, first = quarter // 4, first * 4
        # Constant strides let the two short passes be unrolled.
        if quarter == 4:
            _radix4(z, span, 4, first, table)
            first *= 4
        if span >= 4:
            _radix4(z, span, 1, first, table)
