"""Water vapour and CO2: their spectra from a background or a measurement, and how much of each a tile holds."""

from dataclasses import dataclass, replace
from itertools import product
from typing import NamedTuple

import numpy as np

from hyperftir._arrays import Array
from hyperftir._cleaning.continuum import continuum
from hyperftir._cleaning.pixels import NO_LIGHT, beside, mean_spectrum
from hyperftir._model.labels import GASES


class _Band(NamedTuple):
    """In cm-1: where a gas absorbs, and the stretch about that in which the continuum is found."""

    lines: tuple[float, float]
    span: tuple[float, float]


# The amount is fitted on the first band that a cube has.
_BANDS = {
    "water": (_Band((1250, 2080), (1050, 2200)), _Band((3400, 4000), (3250, 4100))),
    "co2": (_Band((2220, 2420), (2130, 2520)),),
}
# The orders of the differences in which a gas's lines stand out from a sample's bands
_ORDERS = {"water": (2, 3, 4, 5, 6), "co2": (1, 2, 3)}
_NEARBY = np.hanning(11)[1:-1] / 5
# The share by which a line may misfit, and the standard errors below which an amount is taken for zero
_SATURATION, _SIGNIFICANCE = 0.03, 3.0
_QUIET = ((1150, 1250), (2100, 2180), (2480, 2580), (3300, 3400), (4000, 4100))
# cm-1: the least step of those differences, and the ends over which a reference fades to zero
_STEP, _FADE = 1.9, 20.0
# A beam below this share of its peak is too dark to show the gas.
_DARK = 0.02
# A background's lines must be so many times its noise, and its gas must reach this absorbance.
_CONTRAST, _LEAST_PEAK = 5.0, 5e-4
_LEAST_BANDS = 12


def _within(wavenumbers: Array, bounds: tuple[float, float]) -> slice:
    return slice(*np.searchsorted(wavenumbers, bounds).tolist())


def _faded(wavenumbers: Array, bounds: tuple[float, float]) -> Array:
    return np.asarray(
        np.sin(np.pi / 2 * np.clip(np.minimum(wavenumbers - bounds[0], bounds[1] - wavenumbers) / _FADE, 0, 1)) ** 2
    )


def differences(wavenumbers: Array, values: Array, order: int) -> Array:
    lag = max(1, round(_STEP / max(float(np.median(np.diff(wavenumbers))), 0.01)))
    for _ in range(order):
        values = values[lag:] - values[:-lag]
    return values


def from_single_beam(wavenumbers: Array, beam: Array) -> Array:
    """(gas, band): the absorbance of the gases in a background. It is zero for one that does not stand out."""
    references = np.zeros((len(GASES), len(beam)))
    is_lit = beam > _DARK * np.nanmax(beam, initial=0)
    for reference, gas in zip(references, GASES, strict=True):
        for lines, span in _BANDS[gas]:
            lit = np.flatnonzero(is_lit & (wavenumbers > span[0]) & (wavenumbers < span[1]))
            at = np.arange(lit[0], lit[-1] + 1) if lit.size else lit
            at = at[beam[at] > 0]
            nu = wavenumbers[at]
            absorbance = -np.log10(beam[at])
            is_co2 = gas == "co2"
            below = (nu < lines[0]).sum()
            above = (nu > lines[1]).sum()
            if len(at) - below - above < _LEAST_BANDS or (is_co2 and min(below, above) < 4):
                continue
            found = absorbance - continuum(nu, absorbance, lines if is_co2 else None)
            # Cut short by a dark beam, it must still end at zero.
            end = nu[-1] if at[-1] < len(beam) - 1 else np.inf
            found *= _faded(nu, (lines[0], min(lines[1], end)))
            if _stands_out(wavenumbers, beam, nu, found, 2 if is_co2 else 4) and found.max() > _LEAST_PEAK:
                reference[at] += found
            else:
                break
    return references


def _stands_out(wavenumbers: Array, beam: Array, nu: Array, found: Array, order: int) -> bool:
    """Noise in a beam is the same at every band, so the quieter half of the bands show it."""
    noise = np.nanquantile(abs(differences(wavenumbers, beam, order)), 0.25) / 0.32
    lines = differences(nu, found * np.interp(nu, wavenumbers, beam) * np.log(10), order)
    return bool(lines.size and np.sqrt(np.mean(lines**2)) > _CONTRAST * noise)


def from_absorbance(wavenumbers: Array, absorbance: Array) -> Array:
    """(gas, band): a measured spectrum of air, less its baseline and parted into its gases."""
    quiet = [span for span in (_within(wavenumbers, bounds) for bounds in _QUIET) if span.stop - span.start > 2]
    if quiet:
        places, levels = ([np.median(values[span]) for span in quiet] for values in (wavenumbers, absorbance))
        absorbance = absorbance - np.interp(wavenumbers, places, levels)
    return np.array([absorbance * sum(_faded(wavenumbers, band.lines) for band in _BANDS[gas]) for gas in GASES])


def points_down(wavenumbers: Array, values: Array) -> bool:
    """Whether a spectrum of air is one of light. Lines are sharper at their tips than between."""
    inside = np.logical_or.reduce([_faded(wavenumbers, band.lines) > 0 for bands in _BANDS.values() for band in bands])
    lag = max(1, round(8 / np.median(np.diff(wavenumbers))))
    tips = (2 * values[lag:-lag] - values[: -2 * lag] - values[2 * lag :])[inside[lag:-lag]]
    return bool((tips**3).sum() < 0)


def resampled(wavenumbers: Array, references: Array, onto: Array) -> Array:
    """The references on other wavenumbers, and zero beyond their ends."""
    nearest = np.searchsorted(wavenumbers, onto - 1e-3).clip(0, len(wavenumbers) - 1)
    inside = (onto > wavenumbers[0] - 1e-3) & (onto < wavenumbers[-1] + 1e-3)
    if (abs(wavenumbers[nearest] - onto)[inside] <= 1e-3).all():
        return np.asarray(references[:, nearest] * inside)
    from scipy.interpolate import CubicSpline

    values = CubicSpline(wavenumbers, references, axis=1)(onto) * inside
    return np.asarray(values * [np.interp(onto, wavenumbers, row != 0) > 0 for row in references])


def _fit_differences(lines: Array, seen: Array) -> tuple[float, float, float]:
    """The amount, its variance, and the share of `seen` that is left.

    A sample has narrow bands too, so each stretch of the spectrum is weighted by how well it is fitted.
    """
    known = np.isfinite(seen)
    lines = lines[known]
    seen = seen[known]
    weights = np.ones(known.sum())
    if len(seen) < len(_NEARBY) or not (lines.any() and seen.any()):
        return 0.0, np.inf, 1.0
    strength = np.convolve(lines**2, _NEARBY, "same")
    for _ in range(6):
        amount = (weights * lines) @ seen / ((weights * lines) @ lines)
        misfit = seen - amount * lines
        local = np.convolve(misfit**2, _NEARBY, "same")
        weights = 1 / (local + 0.3 * np.median(local) + (_SATURATION * amount) ** 2 * strength + 1e-30)
    return amount, 1 / ((weights * lines) @ lines), abs(misfit).sum() / abs(seen).sum()


@dataclass(frozen=True, eq=False)
class Gases:
    """The gases on a cube's bands. `references` are (gas, band) absorbances, and each is `fitted_on` some bands."""

    wavenumbers: Array
    references: Array
    fitted_on: tuple[slice, ...]
    is_transmittance: bool

    @classmethod
    def on(cls, wavenumbers: Array, references: Array, variable: str) -> "Gases":
        """A gas that these bands cannot measure gets a reference of zero."""
        references = references.astype(np.float32)
        fitted_on = []
        for reference, gas in zip(references, GASES, strict=True):
            spans = [_within(wavenumbers, band.lines) for band in _BANDS[gas]]
            usable = [span for span in spans if np.count_nonzero(reference[span]) >= _LEAST_BANDS]
            if usable:
                at = usable[0].start + np.flatnonzero(reference[usable[0]])
                fitted_on.append(slice(int(at[0]), int(at[-1]) + 1))
            else:
                reference[...] = 0
                fitted_on.append(slice(0, 0))
        return cls(wavenumbers, references, tuple(fitted_on), variable == "transmittance")

    @property
    def removed(self) -> list[str]:
        return [gas for gas, reference in zip(GASES, self.references, strict=True) if reference.any()]

    def tile_mean(self, values: Array, wanted: Array) -> Array:
        """The mean absorbance of (bands, rows, columns), on the bands that are fitted."""
        mean = np.full(len(values), np.nan)
        for span in self.fitted_on:
            if span.stop:
                block = values[span].reshape(span.stop - span.start, -1)
                if not self.is_transmittance and (block >= NO_LIGHT).any():
                    block = np.where(block < NO_LIGHT, block, np.nan)
                mean[span] = mean_spectrum(block, wanted.ravel())
        return -np.log10(np.where(mean > 0, mean, np.nan)) if self.is_transmittance else mean

    def _fit(self, number: int, reference: Array, mean: Array) -> tuple[float, float]:
        """The amount, and the share of the lines that it leaves. The orders that fit best count most."""
        span = self.fitted_on[number]
        if not span.stop:
            return 0.0, 1.0
        pair = np.column_stack([reference[span], mean[span]])
        fits = [
            _fit_differences(*differences(self.wavenumbers[span], pair, order).T) for order in _ORDERS[GASES[number]]
        ]
        amounts, variances, left = np.transpose(fits)
        amount = np.average(amounts, weights=1 / variances) if variances.min() < np.inf else 0.0
        return float(amount) if amount**2 > _SIGNIFICANCE**2 * variances.min() else 0.0, float(left.min())

    def amounts(self, values: Array, wanted: Array) -> Array:
        """How much of each gas a tile holds, in times of its reference. An amount that noise could make is zero."""
        mean = self.tile_mean(values, wanted)
        fits = (self._fit(number, row, mean) for number, row in enumerate(self.references))
        return np.array([amount for amount, _ in fits], np.float32)

    def subtract(self, values: Array, amounts: Array) -> None:
        """Take these amounts out of a tile, in place. The bands where no gas absorbs are not touched."""
        absorbance = amounts @ self.references
        for start, stop in np.flatnonzero(np.diff(absorbance != 0, prepend=False, append=False)).reshape(-1, 2):
            part = absorbance[start:stop, None, None]
            if self.is_transmittance:
                values[start:stop] *= beside(values, 10 ** part.clip(-8, 8))
            else:
                values[start:stop] -= beside(values, part)

    def matched_to(self, means: list[Array]) -> "Gases":
        """A measured reference, widened and moved to the line shape in these tiles, if that clearly fits better."""
        from scipy.interpolate import CubicSpline
        from scipy.ndimage import gaussian_filter1d

        nu = self.wavenumbers
        if not (self.removed and means):
            return self
        number = GASES.index(self.removed[0])
        fine = np.arange(nu[0], nu[-1], 0.25)
        sharp = CubicSpline(nu, self.references, axis=1)(fine)

        def changed(width: float, shift: float) -> Array:
            wide = gaussian_filter1d(sharp, max(width, 1e-3) / 0.25, axis=1)
            return np.where(self.references != 0, [np.interp(nu - shift, fine, row) for row in wide], 0)

        def misfit(references: Array) -> float:
            return min(self._fit(number, references[number], mean)[1] for mean in means)

        best, reach = np.array([2.0, 0.0]), np.array([2.0, 1.0])
        for _ in range(6):
            trials = [best + reach * np.array(step) for step in product((-1, 0, 1), repeat=2)]
            best = min(trials, key=lambda trial: misfit(changed(*trial)))
            reach = reach * 0.55
        found = changed(*best)
        return (
            replace(self, references=found.astype(np.float32))
            if misfit(found) < 0.7 * misfit(self.references)
            else self
        )
