"""The fused kernel: interferograms in, finished spectra out, with one pass over main memory.

A strip of neighbouring pixels is staged, since the stride between points would thrash the cache. Each group
of LANES pixels then goes through the stages below while it is in the cache.
"""

import math

import numpy as np

from hyperftir._backends.cpu.centreburst import is_finite, match_background, mean_and_amplitude, own_burst
from hyperftir._backends.cpu.fft import split_coarsely, split_finely
from hyperftir._backends.cpu.simd import (
    LANES,
    Complex,
    Pointer,
    Real,
    absolute,
    any_lane,
    complexes_at,
    fence,
    floats_at,
    fma,
    imag,
    inline,
    integers_at,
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
    stream,
    where,
    with_sign,
)
from hyperftir._recipe.plan import OPAQUE_ABSORBANCE, OPAQUE_TRANSMITTANCE

SINGLE_BEAM, TRANSMITTANCE, ABSORBANCE = range(3)

# A (planes, rows, columns) float32 array: its address (0 if absent), and its strides in floats
VIEW = np.dtype([("address", np.intp), ("plane", np.intp), ("row", np.intp)])
VIEWS = ("block", "background", "background_burst", "values", "zpd", "centreburst")
COUNTS = (
    *("rows", "columns", "strip", "aligned", "points", "pitch", "centre", "length", "bands", "quantity", "mertz"),
    *("follows_zpd", "reach", "burst_half_width", "quiet_centre", "phase_start", "phase_stop"),
)
TABLES = ("window", "phase_window", "twiddles", "kept")
BUFFERS = ("staged", "scales", "shifts", "stretch", "spectrum", "phase", "burst", "padded_burst", "weights")
# The kernel's one argument. Tables and buffers are addresses.
CALL = np.dtype([(name, VIEW) for name in VIEWS] + [(name, np.intp) for name in COUNTS + TABLES + BUFFERS])

_FLOATS_PER_LINE = 16
# Planes fetched ahead: hardware prefetchers do not follow a stride longer than a page.
_AHEAD = 4
_TINY = float(np.finfo(np.float32).tiny)
# -log10(√m) = s (c1 + c3 s² + ...) with s = (m - 1) / (m + 1). The next term is below float32 rounding.
_C1, _C3, _C5, _C7 = (-1 / (k * math.log(10)) for k in (1, 3, 5, 7))
_PER_EXPONENT = -math.log10(2) / 2


@inline
def _pixel(view: Pointer, row: int, column: int) -> Pointer:
    return floats_at(view.address) + (row * view.row + column)


@inline
def _prefetch_row(source: Pointer, groups: int) -> None:
    for offset in range(0, groups * LANES, _FLOATS_PER_LINE):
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
def plan_shifts(call: Pointer, zpd: Real) -> int:
    """List the whole shifts between which these ZPDs lie, with each lane's weight for each. Returns how many.

    A window moved by linear interpolation is the weighted sum of itself at those shifts. Neighbouring pixels
    share the same two or three, so that no gather is needed.
    """
    weights, shifts, terms = reals_at(call.weights), integers_at(call.shifts), 0
    shift = where(is_finite(zpd), smaller(larger(zpd, -call.reach), call.reach), 0)
    for whole in range(-call.reach, call.reach + 1):
        weight = larger(1 - absolute(shift - whole), 0)
        if any_lane(splat(0) < weight):
            weights[terms], shifts[terms], terms = weight, -whole, terms + 1
    for spare in range(terms, 3):
        weights[spare], shifts[spare] = splat(0), 0
    return terms


@inline
def apodize(
    call: Pointer, x: Pointer, mean: Real, scale: Real, window: Pointer, terms: int, start: int, stop: int, out: Pointer
) -> None:
    """Remove the mean and multiply by a window, which is moved if `plan_shifts` has listed any terms."""
    offset, weights, shifts = x[call.quiet_centre], reals_at(call.weights), integers_at(call.shifts)
    if not terms:
        for i in range(start, stop):
            out[i] = (x[i] - offset - mean) * scale * window[i]
        return
    a, b, c = window + shifts[0], window + shifts[1], window + shifts[2]
    weight_a, weight_b, weight_c = weights[0], weights[1], weights[2]
    for i in range(start, stop):
        value = fma(weight_c, c[i], fma(weight_b, b[i], weight_a * a[i]))
        for term in range(3, terms):
            value = fma(weights[term], window[i + shifts[term]], value)
        out[i] = (x[i] - offset - mean) * scale * value


@inline
def _correct_phase(s: Complex, p: Complex) -> Real:
    """Mertz without trigonometry, Re(S conj P) / |P|, as a signed square: a logarithm needs no root."""
    dot = fma(real(s), real(p), imag(s) * imag(p))
    return dot * absolute(dot) / fma(real(p), real(p), fma(imag(p), imag(p), _TINY))


@inline
def _read_out(spectrum: Pointer, phase: Pointer, stop: int, kept: Pointer, beam: Pointer) -> Pointer:
    """Correct the phase of the kept bins before place `stop`, and return the rest of the list."""
    while kept[0] < stop:
        place, band = kept[0], kept[1]
        beam[band], kept = _correct_phase(spectrum[place], phase[place]), kept + 2
    return kept


@stage
def single_beams(call: Pointer, signal: Pointer, beam: Pointer) -> None:
    """Transform the signal and the phase stretch side by side, and read each part out while it is cached.

    `call.kept` lists (place, band) for each block in turn, and ends each block with a place beyond it.
    """
    stretch, table, spectrum = reals_at(call.stretch), floats_at(call.twiddles), complexes_at(call.spectrum)
    # A magnitude is a spectrum corrected by its own phase.
    phase = complexes_at(call.phase) if call.mertz else spectrum
    size, kept = call.length // 4, integers_at(call.kept)
    while size:
        span = split_coarsely(signal, call.points, size, spectrum, table)
        if call.mertz:
            split_coarsely(stretch, call.phase_stop, size, phase, table)
        parts = size // span
        for part in range(parts):
            split_finely(spectrum + part * span, span, parts, part, table)
            if call.mertz:
                split_finely(phase + part * span, span, parts, part, table)
            kept = _read_out(spectrum, phase, (part + 1) * span, kept, beam)
        size, kept = size // 2, kept + 2
    # What is left are the two real bins, at zero and at the Nyquist frequency.
    phase[0], phase[1] = pair(stretch[0] + stretch[1], 0), pair(stretch[0] - stretch[1], 0)
    spectrum[0], spectrum[1] = pair(signal[0] + signal[1], 0), pair(signal[0] - signal[1], 0)
    _read_out(spectrum, phase, 2, kept, beam)


@inline
def _absorbance(square: Real) -> Real:
    """From the transmittance's signed square."""
    split = mantissa_and_exponent(square)
    s = (real(split) - 1) / (real(split) + 1)
    q = s * s
    value = fma(s, fma(q, fma(q, fma(q, _C7, _C5), _C3), _C1), imag(split) * _PER_EXPONENT)
    return where(splat(OPAQUE_TRANSMITTANCE**2) < square, value, OPAQUE_ABSORBANCE)


@inline
def _finished(square: Real, scale: Real, background: Pointer, quantity: int) -> Real:
    divisor = scale if quantity == SINGLE_BEAM else scale * load(background)
    if quantity == ABSORBANCE:
        value = square / (divisor * absolute(divisor))
        return where(is_finite(value), _absorbance(value), math.nan)
    value = with_sign(sqrt(absolute(square)), square) / divisor
    return where(is_finite(value), value, math.nan)


@stage
def ratio_strip(call: Pointer, row: int, column: int, groups: int) -> None:
    """Divide the staged single beams by the background, take the logarithm, and write them band-first."""
    beams, scales, pitch, quantity = reals_at(call.staged), reals_at(call.scales), call.pitch, call.quantity
    target, target_stride = _pixel(call.values, row, column), call.values.plane
    source, source_stride = _pixel(call.background, row, column), call.background.plane
    past_the_cache = call.aligned
    for band in range(call.bands):
        out, background = target + band * target_stride, source + band * source_stride
        if quantity != SINGLE_BEAM:
            _prefetch_row(background + _AHEAD * source_stride, groups)
        for group in range(groups):
            value = _finished(beams[group * pitch + band], scales[group], background + group * LANES, quantity)
            if past_the_cache:
                stream(out + group * LANES, value)
            else:
                store(out + group * LANES, value)


@stage
def locate_zpd(call: Pointer, x: Pointer, scale: Real, row: int, column: int) -> Real:
    half_width, burst = call.burst_half_width, reals_at(call.burst)
    if not half_width:
        return splat(math.nan)
    zpd = own_burst(x, scale, call.centre, call.quiet_centre, half_width, call.reach, burst)
    if call.background_burst.address:
        source, stride = _pixel(call.background_burst, row, column), call.background_burst.plane
        zpd = match_background(burst, zpd, half_width, source, stride, reals_at(call.padded_burst))
    return zpd


@stage
def transform_group(call: Pointer, group: int, row: int, column: int) -> None:
    """Turn LANES staged interferograms into single beams, in the slot before, which is free and still cached."""
    beam = reals_at(call.staged) + group * call.pitch
    x, stretch = beam + call.pitch, reals_at(call.stretch)
    # Counting from a sample far from the centreburst keeps the sums small, and so exact enough in float32.
    mean, amplitude = mean_and_amplitude(x, call.points, x[call.quiet_centre])
    # At unit amplitude no square overflows, whatever the data's unit.
    reals_at(call.scales)[group] = scale = 1 / amplitude

    zpd = locate_zpd(call, x, scale, row, column)
    store(_pixel(call.zpd, row, column), zpd)
    store(_pixel(call.centreburst, row, column), amplitude)

    terms = plan_shifts(call, zpd) if call.follows_zpd else 0
    for i in range(call.phase_start):
        stretch[i] = splat(0)
    apodize(call, x, mean, scale, floats_at(call.phase_window), terms, call.phase_start, call.phase_stop, stretch)
    apodize(call, x, mean, scale, floats_at(call.window), terms, 0, call.points, x)
    single_beams(call, x, beam)


@stage
def transform_block(call: Pointer) -> None:
    """Run the plan on a block whose rows hold a whole number of groups."""
    staged = reals_at(call.staged) + call.pitch
    for row in range(call.rows):
        for column in range(0, call.columns, call.strip):
            groups = min(call.strip, call.columns - column) // LANES
            stage_strip(_pixel(call.block, row, column), call.block.plane, call.points, groups, staged, call.pitch)
            for group in range(groups):
                transform_group(call, group, row, column + group * LANES)
            ratio_strip(call, row, column, groups)
    fence()
