"""The reference backend: every method in plain array code, one pixel a row."""

import numpy as np
from scipy import fft

from hyperftir._arrays import Array, patches
from hyperftir._backends.blocks import Reference, Spectra, by_pixel
from hyperftir._backends.centreburst import locate_zpd, own_burst, remove_mean
from hyperftir._recipe.options import RATIOS
from hyperftir._recipe.plan import OPAQUE_ABSORBANCE, OPAQUE_TRANSMITTANCE, Plan
from hyperftir._recipe.windows import apodization

# Samples transformed at a time: few enough to stay in the cache
_BATCH = 2**19


def run(plan: Plan, block: Array, reference: Reference, out: Spectra) -> None:
    with np.errstate(all="ignore"):
        for rows, columns in patches(out.zpd.shape, max(1, _BATCH // plan.fft_length)):
            values, zpd, amplitude = _transform(
                plan, by_pixel(block[plan.used, rows, columns]), reference.patch(rows, columns).map(by_pixel)
            )
            out.patch(rows, columns).fill(Spectra(values.T, zpd, amplitude))


def _transform(plan: Plan, interferograms: Array, reference: Reference) -> Spectra:
    signal, amplitude = remove_mean(interferograms)
    zpd = locate_zpd(own_burst(plan, signal, amplitude), reference.burst)
    shift = np.clip(np.nan_to_num(zpd), -plan.reach, plan.reach) if plan.follows_zpd else None

    if plan.quantity == "phase":
        values = np.angle(_measured_phasor(plan, signal, shift) * _to_origin(plan))
    elif plan.phase == "forman":
        values = _forman(plan, signal, shift)
    else:
        spectrum = _windowed_fft(plan, signal, plan.window, shift)[:, plan.bins]
        if plan.phase == "none":
            values = spectrum * _to_origin(plan)
        elif plan.phase == "magnitude":
            values = np.abs(spectrum)
        else:
            stored = plan.phase == "stored"
            phasor = _stored_phasor(plan, zpd, reference) if stored else _measured_phasor(plan, signal, shift)
            values = spectrum.real * phasor.real + spectrum.imag * phasor.imag

    if plan.quantity in RATIOS:
        values = values / reference.single_beam
    values[~np.isfinite(values)] = np.nan
    if plan.quantity == "absorbance":
        values = np.where(values <= OPAQUE_TRANSMITTANCE, np.float32(OPAQUE_ABSORBANCE), -np.log10(values))
    return Spectra(values, zpd, amplitude)


def _windowed_fft(plan: Plan, signal: Array, table: Array, shift: Array | None, length: int = 0) -> Array:
    """Multiply by the window, moved by `shift` samples, then zero-fill and transform."""
    shifted = np.lib.stride_tricks.sliding_window_view(table, plan.points)
    if shift is None:
        window = shifted[plan.margin]
    else:
        whole = np.floor(shift)
        fraction, first = (shift - whole)[:, None], plan.margin - whole.astype(np.intp)
        window = (1 - fraction) * shifted[first] + fraction * shifted[first - 1]
    return np.asarray(fft.rfft(signal * window, length or plan.fft_length))


def _delay(plan: Plan, samples: Array | float) -> Array:
    """The factor that a delay of so many samples puts on each kept bin."""
    bins = np.arange(plan.first_bin, plan.first_bin + plan.bands)
    return np.asarray(np.exp(-2j * np.pi * np.multiply.outer(samples, bins / plan.fft_length)), np.complex64)


def _to_origin(plan: Plan) -> Array:
    """The factor that rotates a spectrum from the first sample to zero path difference."""
    return _delay(plan, -plan.origin)


def _unit(spectrum: Array) -> Array:
    return np.asarray(spectrum * (1 / np.maximum(np.abs(spectrum), np.finfo(np.float32).tiny)))


def _stored_phasor(plan: Plan, zpd: Array, reference: Reference) -> Array:
    """exp(iφ) for a given φ. Under `precise`, a background's φ is moved by the drift since it was taken."""
    assert reference.phase is not None
    origin: Array | float = plan.origin
    if plan.follows_zpd and reference.burst is not None:
        origin = origin + np.nan_to_num(zpd - reference.burst[:, -1]).astype(np.float64)
    return np.asarray(np.exp(1j * reference.phase) * _delay(plan, origin))


def _measured_phasor(plan: Plan, signal: Array, shift: Array | None) -> Array:
    """exp(iφ) for the kept bins, with φ counted from the first sample."""
    phasor = _unit(_windowed_fft(plan, signal, plan.phase_window, shift)[:, plan.bins])
    if plan.phase == "mertz-signed":
        centre = plan.origin if shift is None else plan.centre + shift.astype(np.float64)
        phasor[(phasor * _delay(plan, -centre)).real < 0] *= -1
    return phasor


def _forman(plan: Plan, signal: Array, shift: Array | None) -> Array:
    """Make the interferogram symmetric by a convolution, then take its cosine transform."""
    length = 2 * plan.fft_length  # so that the convolution does not wrap round
    phasor = _unit(_windowed_fft(plan, signal, plan.phase_window, shift, length))
    kernel = np.roll(fft.irfft(phasor.conj(), length), plan.centre, axis=1)
    # A flat top, because a sloping taper would scale the spectrum wherever the group delay is not zero
    kernel *= apodization("trapezoidal:0.5", fft.fftfreq(length, 1 / length) / plan.phase_half_width)
    symmetric = fft.irfft(fft.rfft(signal, length) * fft.rfft(kernel), length)[:, : plan.points]
    spectrum = _windowed_fft(plan, symmetric, plan.window, None)[:, plan.bins]
    return np.array((spectrum * _delay(plan, -plan.centre)).real)
