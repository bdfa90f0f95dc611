"""Measurements as lazy datasets."""

from typing import Any

import numpy as np
import xarray as xr
from xarray.backends import BackendArray
from xarray.core import indexing

from hyperftir._arrays import Array
from hyperftir._errors import HyperftirError
from hyperftir._io.agilent_tiles import open_agilent_spectra
from hyperftir._io.labels import ATTRS, INTERFEROGRAMS, identity, pixel_centres
from hyperftir._io.measurement import DamagedTileError, Measurement, Tile, report_faults, stamp
from hyperftir._io.sources import PathLike, locate, open_measurement

# Where each pixel is on the detector. Through these a slice of a mosaic still finds its background.
DETECTOR = {"y": "detector_row", "x": "detector_column"}
_VENDOR_VARIABLES = {"absorbance": "absorbance", "transmittance": "transmittance", "response": "single_beam"}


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
    """
    return _interferograms(open_measurement(path), strict, chunked=True)


def open_vendor_spectra(path: PathLike, *, strict: bool = False) -> xr.Dataset:
    """Open the spectra that Resolutions Pro made (.dmd, .dat) lazily, laid out as `to_spectra` lays out ours."""
    return _vendor_spectra(path, strict, chunked=True)


def unchunked_interferograms(path: PathLike, strict: bool) -> xr.Dataset:
    return _interferograms(open_measurement(path), strict, chunked=False)


def unchunked_vendor_spectra(path: PathLike, strict: bool) -> xr.Dataset:
    return _vendor_spectra(path, strict, chunked=False)


def _interferograms(measurement: Measurement, strict: bool, chunked: bool) -> xr.Dataset:
    dataset = _dataset(measurement, "interferogram", "opd", measurement.acquisition.opd, strict, chunked)
    return dataset.assign_attrs(identity(INTERFEROGRAMS))


def _vendor_spectra(path: PathLike, strict: bool, chunked: bool) -> xr.Dataset:
    header = locate(path)
    if header.is_dir():
        raise HyperftirError(f"{header}: a store holds none of the vendor's spectra. Give the original measurement.")
    measurement = open_agilent_spectra(header)
    quantity = measurement.acquisition.vendor_quantity
    variable = _VENDOR_VARIABLES.get(quantity.lower(), "spectrum")
    dataset = _dataset(measurement, variable, "wavenumber", measurement.acquisition.vendor_wavenumbers, strict, chunked)
    # The vendor's scale for other quantities (a fraction or a percentage) is unknown, so no unit is claimed.
    if variable not in ("absorbance", "single_beam"):
        dataset[variable].attrs = {"long_name": quantity}
    return dataset


def _read_tile(tile: Tile | None, shape: tuple[int, ...], strict: bool) -> Array:
    if tile is not None:
        try:
            return tile.read()
        except DamagedTileError as error:
            report_faults(tile.path.parent, [str(error)], strict=strict)
    return np.full(shape, np.nan, np.float32)


class _Mosaic(BackendArray):
    """Reads the tiles that an index touches."""

    def __init__(self, measurement: Measurement, depth: int, strict: bool) -> None:
        self.tiles, self.strict = measurement.tiles, strict
        self.tile_shape = (depth, *measurement.acquisition.tile_shape)
        self.shape, self.dtype = (depth, *measurement.acquisition.image_shape), np.dtype("float32")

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


def _dataset(
    measurement: Measurement, variable: str, axis: str, values: Array, strict: bool, chunked: bool
) -> xr.Dataset:
    report_faults(measurement.path, measurement.fault_messages, strict=strict)
    acquisition, dims = measurement.acquisition, (axis, "y", "x")
    mosaic = _Mosaic(measurement, len(values), strict)
    data = mosaic.as_dask() if chunked else indexing.LazilyIndexedArray(mosaic)
    encoding = {"preferred_chunks": dict(zip(dims, mosaic.tile_shape, strict=True))}
    coords = {
        name: (name, centres, ATTRS[name]) for name, centres in {axis: values, **pixel_centres(acquisition)}.items()
    }
    for dim, side, size in zip("yx", acquisition.tile_shape, acquisition.image_shape, strict=True):
        coords[DETECTOR[dim]] = (dim, np.arange(size, dtype=np.int32) % side, {})
    attrs = {**acquisition.attrs(), "source": str(measurement.path)}
    # The array carries the settings too, so that `dataset.interferogram` converts as the dataset does.
    cube = xr.Variable(dims, data, {**ATTRS.get(variable, {}), **attrs}, encoding)
    return xr.Dataset({variable: cube}, coords, attrs)
