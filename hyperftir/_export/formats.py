"""`export`: choosing the format by the output's extension."""

from collections.abc import Sequence
from importlib import import_module
from pathlib import Path

from hyperftir._errors import HyperftirError, UsageError
from hyperftir._export import envi, table
from hyperftir._export.cube import Cube, Region
from hyperftir._io.atomic import refuse_to_replace, replacing, writing
from hyperftir._io.sources import PathLike, absolute
from hyperftir._io.store_reading import SpectraStore, group_attrs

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
    store: PathLike,
    output: PathLike,
    *,
    wavenumber_range: tuple[float, float] | None = None,
    region: Region | None = None,
    pixels: Sequence[tuple[int, int]] = (),
    overwrite: bool = False,
) -> Path:
    """Write a store in another format, and return the output's path.

    Parameters
    ----------
    output
        Its extension chooses the format: .ome.tif, .ome.zarr, .hdr (ENVI), .mat, .nc or .csv.
    wavenumber_range
        Keep the bands between these two wavenumbers, in cm⁻¹.
    region
        (x, y, width, height) in pixels, counted from 0 at the top left.
    pixels
        For .csv, (x, y) of the pixels to write in place of the mean spectrum.
    """
    source, output = absolute(store), absolute(output)
    extension = next((known for known in _EXTENSIONS if output.name.lower().endswith(known)), None)
    if extension is None:
        raise UsageError(f"{output}: the extension names no format. Use one of: {', '.join(_EXTENSIONS)}.")
    if len(pixels) and (extension != ".csv" or region is not None):
        raise UsageError("--pixel is for .csv, and does not go with --region.")
    opened = SpectraStore(source)
    cube = Cube(opened, wavenumber_range, region)
    targets = [output, *([envi.data_path(output)] if extension == ".hdr" else [])]
    for target in targets:
        check_target(target, source, overwrite, may_be_folder=extension == ".ome.zarr")
    with writing(output):
        output.parent.mkdir(parents=True, exist_ok=True)
        with replacing(output) as temporary:
            if extension == ".hdr":
                envi.write(cube, temporary, output)
            elif len(pixels):
                table.write_pixels([Cube(opened, wavenumber_range, (x, y, 1, 1)) for x, y in pixels], temporary)
            elif extension == ".csv":
                table.write_mean(cube, temporary)
            else:
                import_module(f"hyperftir._export.{_WRITERS[extension]}").write(cube, temporary)
    return output


def check_target(target: Path, store: Path, overwrite: bool, *, may_be_folder: bool = False) -> None:
    if target.resolve().is_relative_to(store.resolve()):
        raise HyperftirError(f"{target}: is, or is inside, the store that is being read. Choose another output.")
    ours = may_be_folder and {"ome", "hyperftir"} <= group_attrs(target).keys()
    if (target.is_dir() or (may_be_folder and target.exists())) and not ours:
        raise HyperftirError(
            f"{target}: exists and is not an earlier export, so it will not be replaced. Choose another name."
        )
    refuse_to_replace(target, overwrite)
