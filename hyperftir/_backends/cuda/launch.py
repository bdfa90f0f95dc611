"""One batch on the device: four kernels with cuFFT before the last, all on the current stream."""

from typing import Any

import numpy as np

from hyperftir._backends.blocks import Reference
from hyperftir._backends.cuda.devices import Device
from hyperftir._backends.cuda.sources import BLOCK
from hyperftir._model import flags as limits
from hyperftir._recipe.plan import (
    BURST_CONTRAST,
    CENTROID_ROUNDS,
    LEAST_POWER,
    OPAQUE_ABSORBANCE,
    OPAQUE_TRANSMITTANCE,
    Plan,
)

# As finish.cu numbers them
_PHASORS = ("mertz", "mertz-signed", "coarse", "stored")
_QUANTITIES = ("single-beam", "transmittance", "absorbance", "phase", "complex")
_THRESHOLDS = np.array(
    [
        limits.ELSEWHERE,
        limits.SPIKE_HEIGHT,
        limits.SPIKE_CONTRAST,
        limits.CLIP_HEIGHT,
        limits.MIRROR_TOLERANCE,
        limits.ZERO_GAP,
    ],
    np.float32,
)


def bytes_per_pixel(plan: Plan) -> int:
    """The input, the batch, its transform, as much again for cuFFT's work area, and the result."""
    return 4 * (plan.points + 6 * plan.fft_length + plan.bands * (1 + (plan.phase == "none")))


def _ints(*values: int) -> tuple[np.int32, ...]:
    # CuPy checks no argument, and would pass a Python int as 64 bits.
    return tuple(np.int32(value) for value in values)


def _tiles(*counts: int) -> tuple[int, ...]:
    return tuple(-(-count // BLOCK[0]) for count in counts)


def transform_batch(device: Device, plan: Plan, batch: Any, resident: Reference, first_pixel: int) -> tuple[Any, Any]:
    """From contiguous (points, pixels) to values (bands, pixels), and maps: ZPD, amplitude, mean and flags.

    The batch's pixels are those of the resident background from `first_pixel` on.
    """
    import cupy

    pixels, length = batch.shape[1], plan.fft_length
    transforms = 2 if plan.phase in ("mertz", "mertz-signed") and not plan.phase_fft_length else 1
    windows = device.windows(plan)

    def background(part: Any) -> tuple[Any, tuple[np.int64, np.int64]]:
        """A kernel that does not read the background still needs some address."""
        pitch = 0 if part is None else part.size // part.shape[0]
        return windows if part is None else part, (np.int64(pitch), np.int64(first_pixel))

    maps = cupy.empty((4, pixels), np.float32)
    burst, place = background(resident.burst)
    counts = _ints(
        plan.points,
        pixels,
        plan.centre,
        plan.quiet_centre,
        plan.burst_half_width,
        plan.reach,
        CENTROID_ROUNDS,
    )
    flags = np.float32(BURST_CONTRAST), np.int32(resident.burst is not None)
    device.kernels["locate"](_tiles(pixels), BLOCK, (batch, burst, maps, *counts, *flags, *place))

    geometry = plan.centre, plan.quiet_centre, plan.burst_half_width > 0, max(plan.reach, limits.LEAST_REACH)
    counts = _ints(plan.points, pixels, *geometry, plan.never_zero, limits.NEAR, limits.CORE, limits.SPIKE_WINDOW)
    device.kernels["screen"](_tiles(pixels), BLOCK, (batch, maps, *counts, *_THRESHOLDS))

    def transformed(count: int, size: int, start: int = 0, first_window: int = 0) -> Any:
        # An array of its own, because CuPy copies a view before it transforms it
        windowed = cupy.empty((count, pixels, size), np.float32)
        counts = _ints(
            plan.points, pixels, size, count, plan.reach, plan.follows_zpd, plan.quiet_centre, start, first_window
        )
        device.kernels["prepare"](_tiles(size, pixels), BLOCK, (batch, maps, windows, windowed, *counts))
        return cupy.fft.rfft(windowed)

    spectra = transformed(transforms, length)
    coarse = transformed(1, plan.phase_fft_length, plan.short_span.start, 1) if plan.phase_fft_length else spectra

    is_complex = plan.phase == "none"
    values = cupy.empty((plan.bands, pixels), np.complex64 if is_complex else np.float32)
    inputs = spectra, coarse, maps, *(background(part)[0] for part in (resident.single_beam, resident.phase)), burst
    outputs = (maps, values) if is_complex else (values, spectra)  # the other is not touched
    phasor = _PHASORS.index("coarse" if plan.phase_fft_length else plan.phase if plan.phase in _PHASORS else "mertz")
    quantity = _QUANTITIES.index("complex" if is_complex else plan.quantity)
    zpd_row = len(resident.burst) - 1 if plan.follows_zpd and resident.burst is not None else -1
    counts = _ints(pixels, length, plan.first_bin, plan.bands, transforms, phasor, quantity, plan.centre)
    counts += _ints(plan.phase_fft_length, plan.centre - plan.short_span.start, plan.follows_zpd, plan.reach, zpd_row)
    numbers = np.array([plan.origin - plan.centre, LEAST_POWER, OPAQUE_TRANSMITTANCE, OPAQUE_ABSORBANCE], np.float32)
    place = background(resident.phase if resident.single_beam is None else resident.single_beam)[1]
    device.kernels["finish"](_tiles(plan.bands, pixels), BLOCK, (*inputs, *outputs, *counts, *numbers, *place))
    return values, maps
