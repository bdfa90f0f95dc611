"""ENVI: a text header beside band-sequential float32."""

import math
from pathlib import Path

from hyperftir._cube.reader import Cube
from hyperftir._export.band_sequential import write_band_sequential
from hyperftir._export.limits import pitch_or_warn


def data_path(header: Path) -> Path:
    return header.with_suffix(".img")


def _placement(cube: Cube) -> dict[str, object]:
    pitch = pitch_or_warn(cube, "ENVI")
    if pitch is None:
        return {}
    return {
        "x start": math.floor(cube.x[0] / pitch[1]) + 1,
        "y start": math.floor(cube.y[0] / pitch[0]) + 1,
        "pixel size": f"{{{pitch[1]!r}, {pitch[0]!r}, units=Micrometers}}",
    }


def _bands(cube: Cube) -> dict[str, object]:
    listed = "{\n " + ",\n ".join(cube.channels or (f"{wavenumber:.6f}" for wavenumber in cube.wavenumbers)) + "}"
    return {"band names": listed} if cube.channels else {"wavelength units": "Wavenumber", "wavelength": listed}


def write(cube: Cube, path: Path, data: Path) -> None:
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
        **_placement(cube),
        **_bands(cube),
    }
    path.write_text("ENVI\n" + "".join(f"{key} = {value}\n" for key, value in fields.items()), encoding="ascii")
    with data.open("wb") as file:
        write_band_sequential(cube, file)
