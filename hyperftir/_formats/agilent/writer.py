"""Writing headers and data files in the Resolutions Pro format."""

import json
import struct
from dataclasses import dataclass
from datetime import UTC, datetime
from pathlib import Path

import numpy as np

from hyperftir._arrays import Array, next_power_of_two
from hyperftir._formats.agilent.container import Group, compound_file
from hyperftir._formats.agilent.tiles import MAGIC, PREAMBLE_BYTES
from hyperftir._model.acquisition import EXPORT_STAMP, Acquisition
from hyperftir._system.output_file import OutputFile

LASER_WAVENUMBER, SAMPLING = 15798.0039, 4
OPD_STEP = SAMPLING / (2 * LASER_WAVENUMBER)
DETECTOR_PITCH = 5.5


@dataclass(frozen=True)
class Geometry:
    """The shape of a simulated measurement. `grid` is (down, across), and None for a single tile."""

    points: int
    zpd_index: int
    side: int
    binning: int
    grid: tuple[int, int] | None
    wavenumber_range: tuple[float, float]
    time: int = 1577880000
    optics_mode: str = "Transmission"


def _int(*values: int) -> list[bytes]:
    return [struct.pack("<i", value) for value in values]


def _text(text: str) -> list[bytes]:
    encoded = text.encode("cp1252", errors="replace")
    return [*_int(len(encoded)), encoded]


def _string(data: bytes) -> bytes:
    return struct.pack("<I", len(data)) + data


def serialized(group: Group) -> bytes:
    parts = [struct.pack("<I", len(group))]
    for name, body in group.items():
        parts.append(_string(name.encode()))
        if isinstance(body, dict):
            parts += [*_int(0), serialized(body)]
        else:
            parts += [*_int(1, len(body)), *map(_string, body)]
    return b"".join(parts)


def _method(steps: dict[str, dict[str, object]]) -> Group:
    blobs = _int(len(steps), -1, 0, len(steps))
    for number, (name, settings) in enumerate(steps.items()):
        blobs += [*_text(f"STEP{number}"), *_int(0, 1), *_text(name), *_int(0, len(settings))]
        for key, value in settings.items():
            blobs += [*_text(key), *_int(1, 2, 4, len(str(value))), *_text(str(value))]
    return {"Method": {"2.00": blobs}}


def _series(step: float, first: int, count: int, x_label: str, y_label: str) -> Group:
    return {
        "Data": {"1.00": [struct.pack("<d", step), *_int(first, count), bytes(8 * count)]},
        "Parms": {"1.00": [*_int(20300, 20312), *_text(x_label), *_text(y_label), *_int(20402, 20502, 20602)]},
    }


def header_group(geometry: Geometry, background: str | None) -> Group:
    step = 1 / (next_power_of_two(geometry.points) * OPD_STEP)
    low, high = sorted(geometry.wavenumber_range)
    first = int(np.ceil(low / step))
    last = min(int(high / step), next_power_of_two(geometry.points) // 2)
    settings: dict[str, object] = {
        "Time Stamp": "Wednesday, January 01, 2020 12:00:00",
        "User Stamp": "simulated by hyperftir",
        "Effective Laser Wavenumber": LASER_WAVENUMBER,
        "Resolution": max(1, round(0.9 / ((geometry.points - geometry.zpd_index) * OPD_STEP))),
        "Symmetry": "ASYM",
        "Under Sampling Ratio": SAMPLING,
        "Scans": 1,
        "OpticsMode": geometry.optics_mode,
        "FPA Size X": geometry.side * geometry.binning,
        "FPA Size Y": geometry.side * geometry.binning,
        "PixelAggregationSize": geometry.binning,
        "MosaicScan": "Yes" if geometry.grid else "No",
    }
    if geometry.grid:
        settings |= {"MosaicExtentX": geometry.grid[1], "MosaicExtentY": geometry.grid[0]}
    history: dict[str, dict[str, object]] = {
        "Average Subtract": {"Mean": ""},
        "Compute": {
            "Zero Filling Factor": "Auto",
            "Phase Correction": "Auto",
            "Apodization Type": "Blackman Harris 4 Term",
        },
        "Truncate": {"Region": f"{high:g}, {low:g} Wavenumber"},
    }
    if background:
        history["Ratio"] = {"To": "Absorbance", "Background Filename": f"D:\\simulated\\{background}.dat"}
    opd = _series(OPD_STEP, -geometry.zpd_index, geometry.points, "Optical Retardation (cm)", "Volts")
    bands = _series(step, first, last - first + 1, "Wavenumber", "Absorbance" if background else "Response")
    return _group(bands, opd, settings, history, DETECTOR_PITCH, geometry.time)


def export_group(mosaic: Acquisition) -> Group:
    """The header of finished spectra that the vendor did not make."""
    time = int(datetime.fromisoformat(mosaic.acquired).timestamp())
    settings: dict[str, object] = {
        "Time Stamp": datetime.fromtimestamp(time, UTC).strftime("%A, %B %d, %Y %H:%M:%S"),
        "User Stamp": EXPORT_STAMP,
        "Resolution": mosaic.nominal_resolution,
        "Scans": mosaic.scans,
        "OpticsMode": mosaic.optics_mode,
        "FPA Size X": mosaic.tile_width * mosaic.binning,
        "FPA Size Y": mosaic.tile_height * mosaic.binning,
        "PixelAggregationSize": mosaic.binning,
        "MosaicScan": "Yes",
        "MosaicExtentX": mosaic.tiles_across,
        "MosaicExtentY": mosaic.tiles_down,
    }
    # Other readers search the bytes for a name, and take what follows it. An empty value would shift them all.
    settings = {key: value for key, value in settings.items() if value != ""}
    bands = _series(
        mosaic.vendor_step, mosaic.vendor_first_bin, mosaic.vendor_bands, "Wavenumber", mosaic.vendor_quantity
    )
    opd = _series(mosaic.opd_step, -mosaic.zpd_index, mosaic.points, "Optical Retardation (cm)", "Volts")
    history: dict[str, dict[str, object]] = {"Ratio": {"To": mosaic.vendor_quantity}}
    return _group(bands, opd if mosaic.points else None, settings, history, mosaic.pixel_size / mosaic.binning, time)


def _group(
    bands: Group,
    opd: "Group | None",
    settings: dict[str, object],
    history: dict[str, dict[str, object]],
    pitch: float,
    time: int,
) -> Group:
    properties: dict[str, tuple[int, Group]] = {
        "Created": (11, _method({"Rapid Stingray": settings})),
        "History": (6, _method(history)),
        "Visible Pixel Size": (0, {"1.00": [struct.pack("<d", 0.5)]}),
        "FPA Pixel Size": (0, {"1.00": [struct.pack("<d", pitch)]}),
        "Time": (2, {"1.00": [struct.pack("<q", time)]}),
        **({"Interferogram": (7, opd)} if opd else {}),
        # Keeps the stream out of the mini stream, however few the points
        "Notes": (1, {"1.00": _text(" " * 4096)}),
    }
    return {
        **bands,
        "Properties": {name: {"PropType": _int(kind), **body} for name, (kind, body) in properties.items()},
    }


def write_header(path: Path, group: Group) -> None:
    path.write_bytes(compound_file(serialized(group)))


def restated_header(taken: Acquisition) -> bytes:
    """A header with all the settings that were read from the instrument's own."""
    methods = json.loads(taken.vendor_settings)
    bands = _series(
        taken.vendor_step or 1,
        taken.vendor_first_bin,
        taken.vendor_bands or 1,
        "Wavenumber" if taken.vendor_bands else "",
        taken.vendor_quantity,
    )
    opd = _series(taken.opd_step, -taken.zpd_index, taken.points, "Optical Retardation (cm)", "Volts")
    time = int(datetime.fromisoformat(taken.acquired).timestamp()) if taken.acquired else -1
    settings = next(iter(methods["Created"].values()))
    return compound_file(
        serialized(_group(bands, opd, settings, methods["History"], taken.pixel_size / taken.binning, time))
    )


def preamble_of(shape: tuple[int, ...], geometry: Geometry | Acquisition) -> bytes:
    preamble = bytearray(PREAMBLE_BYTES)
    down, across = (geometry.grid or (1, 1)) if isinstance(geometry, Geometry) else geometry.grid.shape
    struct.pack_into("<4s5xI11xHH", preamble, 0, MAGIC, shape[0], shape[2], shape[1])
    struct.pack_into("<7s26x3I", preamble, 129, b"3.4.0.0", across, down, geometry.binning)
    return bytes(preamble)


def write_tile(path: Path, tile: Array, geometry: Geometry | Acquisition) -> None:
    """Write a data file from (points, rows, columns), top row first."""
    with OutputFile(path) as file:
        file.write(preamble_of(tile.shape, geometry))
        file.writelines(np.ascontiguousarray(plane[::-1], "<f4").data for plane in tile)
