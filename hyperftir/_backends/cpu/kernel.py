"""The fused kernel: interferograms in, finished spectra out, with one pass over main memory.

A strip of neighbouring pixels is staged, since the stride between points would thrash the cache. Each group
of LANES pixels then goes through the stages below while it is in the cache.
"""

import math

import numpy as np

from hyperftir._backends.cpu.centreburst import is_finite, match_background, mean_and_amplitude, own_burst
from hyperftir._backends.cpu.fft import fold, transform
from hyperftir._backends.cpu.simd import (
    LANES,
    Complex,
    Pointer,
    Real,
    absolute,
    any_lane,
    complexes_at,
    floats_at,
    fma,
    imag,
    inline,
    larger,
    load,
    mantissa_and_exponent,
    pair,
    prefetch,
    real,
    reals_at,
    smaller,
    splat,
    sqrt,
    stage,
    store,
    where,
)
from hyperftir._recipe.plan import OPAQUE_ABSORBANCE, OPAQUE_TRANSMITTANCE

SINGLE_BEAM, TRANSMITTANCE, ABSORBANCE = range(3)

# A (planes, rows, columns) float32 array: its address (0 if absent), and its strides in floats
VIEW = np.dtype([("address", np.intp), ("plane", np.intp), ("row", np.intp)])
VIEWS = ("block", "background", "background_burst", "values", "zpd", "centreburst")
COUNTS = (
    *("rows", "columns", "strip", "points", "pitch", "centre", "length", "bands", "quantity", "mertz"),
    *("follows_zpd", "reach", "burst_half_width", "quiet_centre", "phase_start", "phase_stop"),
)
TABLES = ("window", "phase_window", "twiddles")
BUFFERS = ("staged", "signal", "stretch", "spectrum", "phase", "burst", "padded_burst", "weights")
# The kernel's one argument. Tables and buffers are addresses.
CALL = np.dtype([(name, VIEW) for name in VIEWS] + [(name, np.intp) for name in COUNTS + TABLES + BUFFERS])

_FLOATS_PER_LINE = 16
# Planes fetched ahead: hardware prefetchers do not follow a stride longer than a page.
_AHEAD = 4
_TINY = float(np.finfo(np.float32).tiny)
# -log10(m) = s (c1 + c3 s² + ...) with s = (m - 1) / (m + 1). The next term is below float32 rounding.
_C1, _C3, _C5, _C7 = (-2 / (k * math.log(10)) for k in (1, 3, 5, 7))
_LOG10_2 = math.log10(2)


@inline
def _pixel(view: Pointer, row: int, column: int) -> Pointer:
    return floats_at(view.address) + (row * view.row + column)


@inline
def _prefetch_row(source: Pointer, groups: int) -> None:
    for offset in range(0, groups * LANES + 1, _FLOATS_PER_LINE):
        prefetch(source + offset)


@stage
def stage_strip(source: Pointer, stride: int, points: int, groups: int, staged: Pointer, pitch: int) -> None:
    """Copy a strip so that each group's interferogram is contiguous."""
    for point in range(points):
        row = source + point * stride
        _prefetch_row(row + _AHEAD * stride, groups)
        for group in range(groups):
            staged[group * pitch + point] = load(row + group * LANES)


@stage
def apodize(x: Pointer, mean: Real, scale: Real, window: Pointer, start: int, stop: int, out: Pointer) -> None:
    """Remove the mean and multiply by a window."""
    first = x[0]
    for i in range(start, stop):
        out[i] = (x[i] - first - mean) * scale * window[i]


@stage
def apodize_shifted(
    x: Pointer, mean: Real, scale: Real, window: Pointer, start: int, stop: int, out: Pointer,
    shift: Real, reach: int, weights: Pointer, shifts: Pointer,
) -> None:  # fmt: skip
    """The same, with each lane's window moved by its own `shift`.

    Linear interpolation is a weighted sum of the window at whole shifts. Neighbouring pixels share the same
    two or three, so that no gather is needed.
    """
    terms = 0
    for whole in range(-reach, reach + 1):
        weight = larger(1 - absolute(shift - whole), 0)
        if any_lane(splat(0) < weight):
            weights[terms], shifts[terms], terms = weight, whole, terms + 1
    for spare in range(terms, 3):
        weights[spare], shifts[spare] = splat(0), 0
    a, b, c = window + -shifts[0], window + -shifts[1], window + -shifts[2]
    first, weight_a, weight_b, weight_c = x[0], weights[0], weights[1], weights[2]
    for i in range(start, stop):
        value = fma(weight_c, c[i], fma(weight_b, b[i], weight_a * a[i]))
        for term in range(3, terms):
            value = fma(weights[term], window[i - shifts[term]], value)
        out[i] = (x[i] - first - mean) * scale * value


@inline
def _correct_phase(s: Complex, p: Complex) -> Real:
    """Mertz without trigonometry: Re(S conj P) / |P|."""
    power = fma(real(p), real(p), fma(imag(p), imag(p), _TINY))
    return fma(real(s), real(p), imag(s) * imag(p)) / sqrt(power)


@stage
def single_beams(call: Pointer, readout: Pointer, amplitude: Real, beam: Pointer) -> None:
    """Transform the signal and the phase stretch block by block, and correct the phase of the kept bins.

    `readout` lists (place, band) for each block in turn, and ends each block with a place of -1.
    """
    signal, stretch, table = reals_at(call.signal), reals_at(call.stretch), floats_at(call.twiddles)
    spectrum = complexes_at(call.spectrum)
    # A magnitude is a spectrum corrected by its own phase.
    phase = complexes_at(call.phase) if call.mertz else spectrum
    size, entry = call.length // 4, 0
    while entry < len(readout):
        if size:
            fold(signal, call.points, size, spectrum)
            transform(spectrum, size, table)
            if call.mertz:
                fold(stretch, call.phase_stop, size, phase)
                transform(phase, size, table)
        else:  # the two real bins, at zero and at the Nyquist frequency
            phase[0], phase[1] = pair(stretch[0] + stretch[1], 0), pair(stretch[0] - stretch[1], 0)
            spectrum[0], spectrum[1] = pair(signal[0] + signal[1], 0), pair(signal[0] - signal[1], 0)
        while readout[entry] >= 0:
            place, band = readout[entry], readout[entry + 1]
            beam[band] = _correct_phase(spectrum[place], phase[place]) * amplitude
            entry += 2
        size, entry = size // 2, entry + 2


@inline
def _absorbance(transmittance: Real) -> Real:
    split = mantissa_and_exponent(transmittance)
    s = (real(split) - 1) / (real(split) + 1)
    q = s * s
    value = fma(s, fma(q, fma(q, fma(q, _C7, _C5), _C3), _C1), imag(split) * -_LOG10_2)
    return where(splat(OPAQUE_TRANSMITTANCE) < transmittance, value, OPAQUE_ABSORBANCE)


@stage
def ratio_strip(call: Pointer, row: int, column: int, groups: int) -> None:
    """Divide the staged single beams by the background, take the logarithm, and write them band-first."""
    staged, pitch, quantity = reals_at(call.staged), call.pitch, call.quantity
    target, target_stride = _pixel(call.values, row, column), call.values.plane
    source, source_stride = _pixel(call.background, row, column), call.background.plane
    for band in range(call.bands):
        out, background = target + band * target_stride, source + band * source_stride
        _prefetch_row(out + _AHEAD * target_stride, groups)
        if quantity != SINGLE_BEAM:
            _prefetch_row(background + _AHEAD * source_stride, groups)
        for group in range(groups):
            value = staged[group * pitch + band]
            if quantity != SINGLE_BEAM:
                value = value / load(background + group * LANES)
            result = _absorbance(value) if quantity == ABSORBANCE else value
            store(out + group * LANES, where(is_finite(value), result, math.nan))


@stage
def transform_group(call: Pointer, readout: Pointer, shifts: Pointer, x: Pointer, row: int, column: int) -> None:
    """Replace the staged interferograms of LANES pixels with their single beams."""
    mean, amplitude = mean_and_amplitude(x, call.points)
    # At unit amplitude no square overflows, whatever the data's unit.
    scale = 1 / amplitude

    zpd, half_width = splat(math.nan), call.burst_half_width
    if half_width:
        burst = reals_at(call.burst)
        zpd = own_burst(x, scale, call.centre, call.quiet_centre, half_width, call.reach, burst)
        if call.background_burst.address:
            source, stride = _pixel(call.background_burst, row, column), call.background_burst.plane
            zpd = match_background(burst, zpd, half_width, source, stride, reals_at(call.padded_burst))
    store(_pixel(call.zpd, row, column), zpd)
    store(_pixel(call.centreburst, row, column), amplitude)

    shift = where(is_finite(zpd), smaller(larger(zpd, -call.reach), call.reach), 0)
    for table, start, stop, target in (
        (call.window, 0 * call.points, call.points, call.signal),
        (call.phase_window, call.phase_start, call.phase_stop, call.stretch),
    ):
        window, out = floats_at(table), reals_at(target)
        for i in range(start):
            out[i] = splat(0)
        if call.follows_zpd:
            apodize_shifted(x, mean, scale, window, start, stop, out, shift, call.reach, reals_at(call.weights), shifts)
        else:
            apodize(x, mean, scale, window, start, stop, out)

    single_beams(call, readout, amplitude, x)


@stage
def transform_block(call: Pointer, readout: Pointer, shifts: Pointer) -> None:
    """Run the plan on a block whose rows hold a whole number of groups."""
    staged = reals_at(call.staged)
    for row in range(call.rows):
        for column in range(0, call.columns, call.strip):
            groups = min(call.strip, call.columns - column) // LANES
            stage_strip(_pixel(call.block, row, column), call.block.plane, call.points, groups, staged, call.pitch)
            for group in range(groups):
                transform_group(call, readout, shifts, staged + group * call.pitch, row, column + group * LANES)
            ratio_strip(call, row, column, groups)
