"""A real-input FFT on SIMD lanes, for any power-of-two length.

A DFT evaluates the polynomial Σ x[n] z^n at the roots of z^M - 1. A fold splits that modulus into
z^(M/2) - 1, which is real and is folded again, and z^(M/4) - i, which holds all the odd bins: their other
half is its complex conjugate. Butterflies split that complex block down to single bins. Two things make
this form quick: each pass over a block has constant twiddles, and zero filling costs no arithmetic.
The bins come out scrambled, and some conjugated. `bin_at` says where each one is.
"""

from typing import Any

import numpy as np

from hyperftir._arrays import Array
from hyperftir._backends.cpu.simd import Complex, Pointer, fma, imag, inline, minus, pair, real, splat, stage

# Parts of this many values are finished one at a time, within the L1 cache.
_PART = 64
# The node of z^n - i
_ROOT = 3
_ODD_POWERS = 0x2AAAAAAAAAAAAAAA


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
    bins = np.rint(_bit_reversed(4 * size)[_ROOT * size : (_ROOT + 1) * size] * length).astype(np.int64)
    return np.asarray(np.minimum(bins, length - bins))


@inline
def _fold(x: Pointer, j: int, size: int, filled: int) -> Complex:
    """Value j of the complex block. x, of 4 * size values with zeros from `filled` on, is halved in place."""
    if j + 2 * size < filled:
        a, b, c = x[j], x[j + size], x[j + 2 * size]
        d = x[j + 3 * size] if j + 3 * size < filled else splat(0)
        x[j], x[j + size] = a + c, b + d
        return pair(a - c, b - d)
    if j + size < filled:
        return pair(x[j], x[j + size])
    return pair(x[j] if j < filled else splat(0), 0)


@inline
def _twiddles(table: Pointer, node: int) -> tuple[Complex, Complex, Complex]:
    w = table + 6 * node
    return pair(w[0], w[1]), pair(w[2], w[3]), pair(w[4], w[5])


@inline
def _sum_and_difference(a: Complex, b: Complex, w: Complex) -> tuple[Complex, Complex]:
    """a + b w and a - b w, in six multiply-adds."""
    re = fma(minus(imag(b)), imag(w), fma(real(b), real(w), real(a)))
    im = fma(imag(b), real(w), fma(real(b), imag(w), imag(a)))
    return pair(re, im), pair(fma(real(a), 2, minus(re)), fma(imag(a), 2, minus(im)))


@inline
def _butterfly(a: Complex, b: Complex, c: Complex, d: Complex, w: Any, out: Pointer, quarter: int) -> None:
    even, e = _sum_and_difference(a, c, w[1])
    odd, f = _sum_and_difference(b * w[0], d, w[2])
    out[0], out[quarter] = even + odd, even - odd
    out[2 * quarter] = pair(real(e) + imag(f), imag(e) - real(f))
    out[3 * quarter] = pair(real(e) - imag(f), imag(e) + real(f))


@inline
def _radix4(block: Pointer, total: int, quarter: int, node: int, table: Pointer) -> None:
    """Split in four each of the blocks, `node` and its successors, that fill `total` values."""
    start = 0
    while start < total:
        w = _twiddles(table, node)
        for j in range(quarter):
            z = block + (start + j)
            _butterfly(z[0], z[quarter], z[2 * quarter], z[3 * quarter], w, z, quarter)
        start, node = start + 4 * quarter, node + 1


@inline
def _fold_and_split(x: Pointer, filled: int, size: int, block: Pointer, table: Pointer) -> int:
    """The first pass. It splits the block in one, two or four, so that the parts' size is a power of four."""
    w = _twiddles(table, _ROOT)
    if size == 1:
        block[0] = _fold(x, 0, size, filled)
        return 1
    if size & _ODD_POWERS:
        half = size // 2
        for j in range(half):
            a, b = _fold(x, j, size, filled), _fold(x, j + half, size, filled) * w[1]
            block[j], block[j + half] = a + b, a - b
        return 2
    quarter = size // 4
    # From here on, the zero filling leaves each butterfly two real inputs, as in the phase stretch.
    sparse = min(quarter, max(0, filled - 2 * quarter)) if filled >= 2 * quarter else quarter
    for j in range(sparse, quarter):
        first, re, im = x[j], x[j + quarter] * real(w[0]), x[j + quarter] * imag(w[0])
        block[j], block[j + quarter] = pair(first + re, im), pair(first - re, minus(im))
        block[j + 2 * quarter], block[j + 3 * quarter] = pair(first + im, minus(re)), pair(first - im, re)
    for j in range(sparse):
        a, b = _fold(x, j, size, filled), _fold(x, j + quarter, size, filled)
        c, d = _fold(x, j + 2 * quarter, size, filled), _fold(x, j + 3 * quarter, size, filled)
        _butterfly(a, b, c, d, w, block + j, quarter)
    return 4


@stage
def split_coarsely(x: Pointer, filled: int, size: int, block: Pointer, table: Pointer) -> int:
    """Halve x, of 4 * size values with zeros from `filled` on, and put its odd bins' share in `block`.

    The block is left as parts for `split_finely`, and their size is returned.
    """
    parts = _fold_and_split(x, filled, size, block, table)
    while size // parts > _PART:
        _radix4(block, size, size // parts // 4, _ROOT * parts, table)
        parts *= 4
    return size // parts


@stage
def split_finely(part: Pointer, span: int, parts: int, number: int, table: Pointer) -> None:
    """Split one of a block's parts into its bins. Constant strides let these passes be unrolled."""
    node = _ROOT * parts + number
    if span == 64:
        _radix4(part, span, 16, node, table)
        node *= 4
    if span >= 16:
        _radix4(part, span, 4, node, table)
        node *= 4
    if span >= 4:
        _radix4(part, span, 1, node, table)
