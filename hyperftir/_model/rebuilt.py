"""The spectra of a compact store, which holds only their scores and loadings."""

from collections.abc import Collection
from dataclasses import dataclass

import numpy as np

from hyperftir._arrays import Array
from hyperftir._model.grid import Place
from hyperftir._model.raster import ALL, Raster, Shape
from hyperftir._system.parallel import one_blas_thread

# Bands that are rebuilt at a time, where a reader has the choice
REBUILT_BANDS = 256


def product_of(loadings: Array, scores: Array) -> Array:
    with one_blas_thread():
        return np.asarray(np.tensordot(loadings, scores, 1), np.float32)


@dataclass(frozen=True, eq=False)
class Rebuilt(Raster):
    """The spectra of a compact store: its `loadings` on (wavenumber, component) times its `scores`."""

    scores: Raster
    loadings: Array

    def _read(self, planes: slice, rows: slice, columns: slice) -> Array:
        return product_of(self.loadings[planes], self.scores.read(ALL, rows, columns))

    @property
    def chunk(self) -> Shape:
        return REBUILT_BANDS, *self.scores.chunk[1:]

    @property
    def empty(self) -> Collection[Place]:
        return self.scores.empty
