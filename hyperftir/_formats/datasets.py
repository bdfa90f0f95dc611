"""Sources as lazy datasets."""

from typing import Any

import numpy as np
import xarray as xr
from xarray.backends import BackendArray
from xarray.core import indexing

from hyperftir._arrays import Array
from hyperftir._errors import check_switch
from hyperftir._formats.opening import interferogram_source, vendor_source
from hyperftir._model.labels import DETECTOR, INTERFEROGRAMS, Status, identity
from hyperftir._model.source import DamagedTileError, Fault, Source, Tile, report_faults
from hyperftir._system.paths import PathLike, stamp


def open_interferograms(path: PathLike, *, strict: bool = False) -> xr.Dataset:
    """Open a measurement's interferograms lazily, one tile a chunk.

    Parameters
    ----------
    path
        Any file of an Agilent measurement, a folder that holds one, or a store made by `ingest`.
    strict
        Refuse missing or cut tiles. Otherwise they are NaN, with a warning.

    Returns
    -------
    A dataset with ``interferogram(opd, y, x)``. `opd` is in cm, zero at the nominal ZPD.
    `y` and `x` are pixel centres in µm, and row 0 is the top of the image.

    Examples
    --------
    >>> header = simulate.Mosaic(tile_size=8, points=311, drift=0).write("slide")
    >>> dict(open_interferograms(header).interferogram.sizes)
    {'opd': 311, 'y': 16, 'x': 16}
    """
    return dataset_of(interferogram_source(path), strict=strict)


def open_vendor_spectra(path: PathLike, *, strict: bool = False) -> xr.Dataset:
    """Open the spectra that Resolutions Pro made (.dmd, .dms, .dat) lazily, laid out as `to_spectra` lays out ours.

    Examples
    --------
    >>> header = simulate.Mosaic(tile_size=8, points=311, drift=0).write("slide")
    >>> store = convert(header, "slide.zarr", wavenumber_range=(900, 1800))
    >>> open_vendor_spectra(export(store, "spectra.dmt")).absorbance.shape
    (58, 16, 16)
    """
    return dataset_of(vendor_source(path), strict=strict)


def _read_tile(tile: Tile | None, shape: tuple[int, ...], strict: bool) -> Array:
    if tile is not None:
        try:
            return tile.read()
        except DamagedTileError as error:
            report_faults(tile.path.parent, [Fault(Status.DAMAGED, str(error))], strict=strict)
    return np.full(shape, np.nan, np.float32)


class _Mosaic(BackendArray):
    """Reads the tiles that an index touches."""

    def __init__(self, source: Source, strict: bool) -> None:
        self.tiles = source.tiles
        self.strict = strict
        depth = len(source.labels.axis)
        self.tile_shape = (depth, *source.grid.tile_shape)
        self.shape = (depth, *source.grid.image_shape)
        self.dtype = np.dtype("float32")

    def __getitem__(self, key: Any) -> Any:
        return indexing.explicit_indexing_adapter(key, self.shape, indexing.IndexingSupport.OUTER, self._read)

    def _read(self, key: tuple[Any, ...]) -> Array:
        wanted = [np.arange(size)[index] for size, index in zip(self.shape, key, strict=True)]
        planes, ys, xs = map(np.atleast_1d, wanted)
        (rows, ys), (columns, xs) = np.divmod(ys, self.tile_shape[1]), np.divmod(xs, self.tile_shape[2])
        out = np.empty((len(planes), len(ys), len(xs)), np.float32)
        for row in np.unique(rows).tolist():
            for column in np.unique(columns).tolist():
                tile = _read_tile(self.tiles.get((row, column)), self.tile_shape, self.strict)
                down, across = rows == row, columns == column
                out[np.ix_(np.arange(len(planes)), down, across)] = tile[np.ix_(planes, ys[down], xs[across])]
        return out.reshape([size for index in wanted for size in np.shape(index)])

    def as_dask(self) -> Any:
        """Each task holds its own tile's path and no other, so that the graph of a large mosaic stays small."""
        import dask.array as da
        from dask.base import tokenize

        stamps = [(place, str(tile.path), stamp(tile.path)) for place, tile in self.tiles.items()]
        name = "tile-" + tokenize(repr((stamps, self.shape, self.strict)))
        grid = [size // side for size, side in zip(self.shape, self.tile_shape, strict=True)]
        graph = {
            (name, *index): (_read_tile, self.tiles.get(index[1:]), self.tile_shape, self.strict)
            for index in np.ndindex(*grid)
        }
        return da.Array(graph, name, self.tile_shape, shape=self.shape, meta=np.empty((0, 0, 0), self.dtype))


def dataset_of(source: Source, *, strict: bool, chunked: bool = True, announce: bool = True) -> xr.Dataset:
    check_switch("strict", strict)
    if announce:
        report_faults(source.path, source.faults.values(), strict=strict)
    labels = source.labels
    mosaic = _Mosaic(source, strict)
    data = mosaic.as_dask() if chunked else indexing.LazilyIndexedArray(mosaic)
    encoding = {"preferred_chunks": dict(zip(labels.coords, mosaic.tile_shape, strict=True))}
    coords = {name: (name, values, labels.attrs_of(name)) for name, values in labels.coords.items()}
    for dim, side, size in zip("yx", source.grid.tile_shape, source.grid.image_shape, strict=True):
        coords[DETECTOR[dim]] = (dim, np.arange(size, dtype=np.int32) % side, {})
    # The array carries the settings too, so that `dataset.interferogram` converts as the dataset does.
    cube = xr.Variable(tuple(labels.coords), data, {**labels.attrs_of(labels.variable), **labels.attrs}, encoding)
    marks = identity(INTERFEROGRAMS) if labels.content == INTERFEROGRAMS else {}
    return xr.Dataset({labels.variable: cube}, coords, {**labels.attrs, **marks})
