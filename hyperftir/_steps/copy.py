"""Taking values as they are: interferograms bit for bit, or a range of bands of finished spectra."""

from collections.abc import Callable, Iterator
from dataclasses import dataclass, replace
from pathlib import Path

import numpy as np

from hyperftir._arrays import Array
from hyperftir._model.labels import INTERFEROGRAMS, SPECTRA, Labels, attrs_for_bands, identity
from hyperftir._steps.step import Started, Step, Strip, TileState


class KeepInterferograms(Step):
    def relabel(self, labels: Labels) -> Labels:
        return replace(labels, attrs={**labels.attrs, **identity(INTERFEROGRAMS)})

    def start(self, folder: Path) -> Started:
        return Started(self)

    def __call__(self, tile: TileState, strips: Iterator[Strip], buffer: Callable[[], Array]) -> Iterator[Strip]:
        for rows, values in strips:
            out = buffer()
            out[...] = values
            yield Strip(rows, out)


@dataclass(frozen=True)
class KeepBands(Step):
    bands: slice

    def relabel(self, labels: Labels) -> Labels:
        wavenumbers = labels.axis[self.bands]
        attrs = attrs_for_bands(labels.attrs, wavenumbers) | identity(SPECTRA)
        if len(wavenumbers) < len(labels.axis):
            cut = f"cut to the bands from {wavenumbers[0]:.1f} to {wavenumbers[-1]:.1f} cm-1"
            attrs["history"] = f"{attrs.get('history', '')}\n{cut}".strip()
        curves = {name: values[self.bands] for name, values in labels.curves.items()}
        return replace(labels, axis=wavenumbers, attrs=attrs, curves=curves)

    def start(self, folder: Path) -> Started:
        return Started(self)

    def __call__(self, tile: TileState, strips: Iterator[Strip], buffer: Callable[[], Array]) -> Iterator[Strip]:
        for rows, values in strips:
            out = buffer()
            out[...] = values[self.bands]
            for plane in out:
                np.copyto(plane, np.nan, where=np.isinf(plane))
            yield Strip(rows, out)
