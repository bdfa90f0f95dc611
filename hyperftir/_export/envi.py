"""ENVI: a text header beside band-sequential float32."""

from pathlib import Path

from hyperftir._export.cube import Cube
from hyperftir._io.atomic import replacing


def data_path(header: Path) -> Path:
    return header.with_suffix(".img")


def write(cube: Cube, path: Path, final: Path) -> None:
    """Write the header to `path`, and the data beside `final`, which is the header's name to be."""
    bands, height, width = cube.shape
    fields = {
        "description": f"{{{cube.variable}, from hyperftir}}",
        "samples": width,
        "lines": height,
        "bands": bands,
        "header offset": 0,
        "file type": "ENVI Standard",
        "data type": 4,
        "interleave": "bsq",
        "byte order": 0,
        "x start": cube.origin[2] + 1,
        "y start": cube.origin[1] + 1,
        "pixel size": f"{{{cube.pixel_size!r}, {cube.pixel_size!r}, units=Micrometers}}",
        "wavelength units": "Wavenumber",
        "wavelength": "{\n" + ",\n".join(f" {wavenumber:.6f}" for wavenumber in cube.wavenumbers) + "}",
    }
    path.write_text("ENVI\n" + "".join(f"{key} = {value}\n" for key, value in fields.items()), encoding="ascii")
    with replacing(data_path(final)) as temporary:
        with temporary.open("wb") as file:
            cube.write_band_sequential(file)
        # An old header must never describe the new data, even for a moment.
        final.unlink(missing_ok=True)
