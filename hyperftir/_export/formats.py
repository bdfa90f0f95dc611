"""`export`: choosing the format by the output's extension."""

from collections.abc import Sequence
from importlib import import_module
from pathlib import Path

from hyperftir._cube.reader import Cube, CubeLike, Region, open_cube
from hyperftir._errors import HyperftirError, UsageError
from hyperftir._export import csv_table, envi
from hyperftir._store.metadata import group_attrs
from hyperftir._system.atomic import refuse_to_replace, replacing, writing
from hyperftir._system.paths import PathLike, absolute

# Loaded on use, since each brings a library of its own
_WRITERS = {
    ".ome.tif": "ome_tiff",
    ".ome.tiff": "ome_tiff",
    ".ome.zarr": "ome_zarr",
    ".mat": "matlab",
    ".nc": "netcdf",
}
_EXTENSIONS = (*_WRITERS, ".hdr", ".csv")


def export(
    store: CubeLike,
    output: PathLike,
    *,
    wavenumber_range: tuple[float, float] | None = None,
    region: Region | None = None,
    pixels: Sequence[tuple[int, int]] = (),
    overwrite: bool = False,
) -> Path:
    """Write a cube in another format, and return the output's path.

    Parameters
    ----------
    store
        A Dataset or a DataArray on (wavenumber, y, x) in any order, or the path of any Zarr store of one.
        It is read a few chunks at a time, and written with each coordinate ascending.
    output
        Its extension chooses the format: .ome.tif, .ome.zarr, .hdr (ENVI), .mat, .nc or .csv.
    wavenumber_range
        Keep the bands between these two wavenumbers, in cm⁻¹.
    region
        (x, y, width, height) in pixels, counted from 0 at the top left.
    pixels
        For .csv, (x, y) of the pixels to write in place of the mean spectrum.
    """
    output = absolute(output)
    extension = next((known for known in _EXTENSIONS if output.name.lower().endswith(known)), None)
    if extension is None:
        raise UsageError(f"{output}: the extension names no format. Use one of: {', '.join(_EXTENSIONS)}.")
    if len(pixels) and (extension != ".csv" or region is not None):
        raise UsageError("--pixel is for .csv, and does not go with --region.")
    cube = real_cube(store).cut(wavenumber_range, region)
    targets = [output, *([envi.data_path(output)] if extension == ".hdr" else [])]
    for target in targets:
        check_target(target, cube.path, overwrite, may_be_folder=extension == ".ome.zarr")
    with writing(output):
        output.parent.mkdir(parents=True, exist_ok=True)
        with replacing(output) as temporary:
            if extension == ".hdr":
                envi.write(cube, temporary, output)
            elif len(pixels):
                csv_table.write_pixels(cube, pixels, temporary)
            elif extension == ".csv":
                csv_table.write_mean(cube, temporary)
            else:
                import_module(f"hyperftir._export.{_WRITERS[extension]}").write(cube, temporary)
    return output


def real_cube(given: CubeLike) -> Cube:
    cube = open_cube(given)
    if cube.dtype.kind == "c":
        raise HyperftirError(
            f"{cube.name}: holds complex spectra. Take their real part or their modulus in xarray, "
            "or convert with a phase correction."
        )
    return cube


def check_target(target: Path, store: Path | None, overwrite: bool, *, may_be_folder: bool = False) -> None:
    if store and target.resolve().is_relative_to(store.resolve()):
        raise HyperftirError(f"{target}: is, or is inside, the store that is being read. Choose another output.")
    ours = may_be_folder and {"ome", "hyperftir"} <= group_attrs(target).keys()
    if (target.is_dir() or (may_be_folder and target.exists())) and not ours:
        raise HyperftirError(
            f"{target}: exists and is not an earlier export, so it will not be replaced. Choose another name."
        )
    refuse_to_replace(target, overwrite)
