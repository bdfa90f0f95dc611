"""Agilent data files (.seq, .drd, .dat, .dmd): a preamble, then float32 as [point][row][column]."""

import math
import struct
from dataclasses import dataclass
from io import BufferedReader
from pathlib import Path

import numpy as np

from hyperftir._arrays import Array, aligned
from hyperftir._errors import HyperftirError, listing
from hyperftir._io.acquisition import Acquisition
from hyperftir._io.agilent_files import Folder, fold, measurement_name
from hyperftir._io.agilent_header import read_header
from hyperftir._io.linux import mapped
from hyperftir._io.measurement import DamagedTileError, Fault, Measurement, Place, Status

PREAMBLE_BYTES = 1020
MAGIC = b"\x00rG\x00"
Shape = tuple[int, int, int]


@dataclass(frozen=True)
class AgilentTile:
    path: Path
    shape: Shape
    interferograms: bool = True

    @property
    def size(self) -> int:
        return PREAMBLE_BYTES + 4 * math.prod(self.shape)

    def read(self, buffer: Array | None = None) -> Array:
        try:
            with self.path.open("rb") as file:
                described = self.check_preamble(file.read(PREAMBLE_BYTES))
                data = self._content(file, buffer)
        except OSError as error:
            raise HyperftirError(
                f"{self.path}: cannot be read ({error.strerror}). Check the drive and the permissions, and run again."
            ) from error
        # Windows sets a copy's size first, so an interrupted one ends in zeros. A detector has an offset.
        interrupted = self.interferograms and not data[-1].any() and (np.abs(data[0]) > 1e-6).any()
        if described and not interrupted:
            return data[:, ::-1]
        del data  # A kept traceback would keep the file mapped, and hold up whoever copies it again.
        cause = "ends in zeros, as an interrupted copy does" if described else "is not an Agilent data file"
        raise DamagedTileError(f"{self.path.name} {cause}")

    def _content(self, file: BufferedReader, buffer: Array | None) -> Array:
        if buffer is None:
            buffer = aligned(self.shape, "<f4")
        elif (whole := mapped(file, self.size)) is not None:
            return whole[PREAMBLE_BYTES:].view("<f4").reshape(self.shape)
        if file.readinto(buffer.data.cast("B")) != buffer.nbytes:
            raise HyperftirError(f"{self.path}: shrank after it was opened. Wait until it is copied, and run again.")
        return buffer

    def check_preamble(self, preamble: bytes | None = None) -> bool:
        """False if there is no preamble to check."""
        if preamble is None:
            with self.path.open("rb") as file:
                preamble = file.read(PREAMBLE_BYTES)
        if len(preamble) < 28 or not preamble.startswith(MAGIC):
            return False
        points, width, height = struct.unpack_from("<I11xHH", preamble, 9)
        if (points, height, width) != self.shape:
            raise _disagreement(self.path, f"holds {points} points of {width} x {height} pixels", self.shape)
        return True


def _disagreement(path: Path, found: str, shape: Shape) -> HyperftirError:
    return HyperftirError(
        f"{path}: {found}, but the header describes {shape[0]} points of {shape[2]} x {shape[1]} pixels. "
        "They are not from the same measurement, or one is damaged. Copy both again."
    )


def open_agilent(header: Path) -> Measurement:
    """The interferograms that a header describes."""
    acquisition, folder = read_header(header).acquisition, Folder(header.parent)
    suffix = ".drd" if header.suffix.lower() == ".dmt" else ".seq"
    files = _data_files(folder, header, suffix)
    if not files:
        names = [path.name for path in folder.ending_in("") if fold(measurement_name(path)) == fold(header.stem)]
        raise HyperftirError(
            f"{header}: the interferograms ({suffix}) were not saved, or were not copied. "
            f"What is there: {listing(names)}. Resolutions Pro keeps them only if the method says so. "
            "Its spectra can be read with hyperftir.open_vendor_spectra."
        )
    if not acquisition.points:
        raise HyperftirError(
            f"{header}: describes no interferogram. Copy the original header from the instrument's PC."
        )
    return _survey(header, acquisition, files, suffix, acquisition.points)


def open_agilent_spectra(header: Path) -> Measurement:
    """The vendor's own spectra. The tiles hold bands in place of points."""
    acquisition = read_header(header).acquisition
    suffix = ".dmd" if header.suffix.lower() == ".dmt" else ".dat"
    files = _data_files(Folder(header.parent), header, suffix)
    if not files or not acquisition.vendor_bands:
        raise HyperftirError(
            f"{header}: the vendor's spectra ({suffix}) are not beside it. Copy them from the instrument's PC."
        )
    return _survey(header, acquisition, files, suffix, acquisition.vendor_bands)


def _data_files(folder: Folder, header: Path, suffix: str) -> dict[Place, Path]:
    if header.suffix.lower() == ".dmt":
        return folder.tiles(header.stem, suffix)
    single = folder.find(header.stem + suffix)
    return {(0, 0): single} if single else {}


def _survey(header: Path, acquisition: Acquisition, files: dict[Place, Path], suffix: str, depth: int) -> Measurement:
    """Sort the tiles into complete and faulty by their sizes. Each preamble is checked when it is read."""
    down, across = acquisition.grid
    beyond = [path.name for (row, column), path in files.items() if row >= down or column >= across]
    if beyond:
        raise HyperftirError(
            f"{header}: describes {across} x {down} tiles, which leaves no place for {listing(beyond)}. "
            "Move those files away if they are from another scan, or copy the header again."
        )
    name, shape = measurement_name(next(iter(files.values()))), (depth, *acquisition.tile_shape)
    tiles: dict[Place, AgilentTile] = {}
    faults: dict[Place, Fault] = {}
    for row in range(down):
        for column in range(across):
            path = files.get((row, column))
            try:
                size = path.stat().st_size if path else None
            except FileNotFoundError:  # a link that leads nowhere
                size = None
            if path is None or size is None:
                missing = path.name if path else f"{name}_{column:04d}_{row:04d}{suffix}"
                faults[row, column] = Fault(Status.MISSING, f"{missing} is missing")
                continue
            tile = AgilentTile(path, shape, suffix in (".drd", ".seq"))
            if size != tile.size or not tiles:
                tile.check_preamble()
            if size > tile.size:
                raise _disagreement(path, f"is {size} bytes long, not {tile.size}", shape)
            if size < tile.size:
                faults[row, column] = Fault(Status.CUT, f"{path.name} is cut short ({size} of {tile.size} bytes)")
            else:
                tiles[row, column] = tile
    if not tiles:
        causes = listing([fault.message for fault in faults.values()])
        raise HyperftirError(f"{header}: no tile is complete: {causes}. Copy the files again.")
    return Measurement(header, acquisition, tiles, faults)
