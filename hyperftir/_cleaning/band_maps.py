"""A band's height, its area above a straight baseline, or the ratio of two of those."""

import math
from dataclasses import dataclass
from numbers import Real

import numpy as np

from hyperftir._arrays import Array
from hyperftir._cleaning.pixels import beside
from hyperftir._errors import HyperftirError, UsageError

Band = str | float | tuple[float, float]


@dataclass(frozen=True)
class BandMap:
    """Each of its one or two terms is a wavenumber, or two ascending bounds."""

    terms: tuple[tuple[float, ...], ...]

    @classmethod
    def parse(cls, band: Band) -> "BandMap":
        try:
            if isinstance(band, str):
                parts: list[list[object]] = [list(term.split(":")) for term in band.split("/")]
            else:
                parts = [[band] if isinstance(band, Real) else list(band)]  # type: ignore[arg-type]
            terms = tuple(tuple(sorted(float(bound) for bound in term)) for term in parts)  # type: ignore[arg-type]
        except (TypeError, ValueError):
            terms = ()
        sound = all(len(set(term)) == len(term) in (1, 2) and all(map(math.isfinite, term)) for term in terms)
        if not (sound and len(terms) in (1, 2)):
            raise UsageError(
                f"A band is a height such as 1655, an area such as 1600:1700, or a ratio such as 1720:1760/1600:1700, "
                f"and not {band!r}. Write decimals with a point."
            )
        return cls(terms)

    @property
    def name(self) -> str:
        """It begins with a word, so that a spreadsheet takes it neither for a time nor for a formula."""
        words = {1: "height {:.10g}", 2: "area {:.10g}-{:.10g}"}
        return " / ".join(words[len(term)].format(*term) for term in self.terms)

    def units(self, of_the_cube: str) -> str:
        if len(self.terms) == 2:
            return ("1", "cm-1", "cm")[len(self.terms[0]) - len(self.terms[1])]
        return of_the_cube if len(self.terms[0]) == 1 else f"{of_the_cube} cm-1".removeprefix("1 ").strip()

    def weights(self, wavenumbers: Array, name: str) -> list[tuple[slice, Array]]:
        """For each term, the bands that it reads and their weights."""
        return [_weights(term, wavenumbers, name) for term in self.terms]


def _weights(term: tuple[float, ...], wavenumbers: Array, name: str) -> tuple[slice, Array]:
    # A bound may be rounded, or lie less than a band beyond the cube, as after --range with the same numbers.
    below, above = np.diff(wavenumbers)[[0, -1]] if len(wavenumbers) > 1 else (0.5, 0.5)
    if term[0] <= wavenumbers[0] - below or term[-1] >= wavenumbers[-1] + above:
        raise HyperftirError(
            f"{name}: runs from {wavenumbers[0]:.1f} to {wavenumbers[-1]:.1f} cm-1, so it does not hold "
            f"{':'.join(f'{bound:g}' for bound in term)}. Choose a band within that."
        )
    low, high = np.clip([term[0], term[-1]], wavenumbers[0], wavenumbers[-1])
    span = slice(int(np.searchsorted(wavenumbers, low, "right")) - 1, int(np.searchsorted(wavenumbers, high)) + 1)
    nu = wavenumbers[span]
    first, last = (np.array([np.interp(at, nu, row) for row in np.eye(len(nu))]) for at in (low, high))
    if len(term) == 1:
        return span, first
    if len(nu) < 3:
        raise HyperftirError(f"{name}: has no band between {low:g} and {high:g} cm-1, so no area there. Widen it.")
    widths = np.diff([low, *nu[1:-1], high])
    weights = np.pad((widths[:-1] + widths[1:]) / 2, 1)
    return span, weights + (widths[0] - (high - low)) / 2 * first + (widths[-1] - (high - low)) / 2 * last


def weighted(values: Array, weights: Array) -> Array:
    """The sum over the bands of (bands, rows, columns)."""
    values = values.astype(np.result_type(values.dtype, np.float32), copy=False)
    with np.errstate(all="ignore"):
        like = getattr(values, "_meta", values)  # a Dask array's blocks
        return (values * beside(like, weights[:, None, None], values.dtype)).sum(axis=0)  # type: ignore[no-any-return]


def combined(*terms: Array) -> Array:
    """NaN, and never infinite."""
    with np.errstate(all="ignore"):
        value = terms[0] if len(terms) == 1 else terms[0] / np.where(terms[1] == 0, np.nan, terms[1])
    return np.where(np.isfinite(value), value, np.nan)
