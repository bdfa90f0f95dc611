"""Recognising and opening our stores."""

import json
from dataclasses import dataclass
from pathlib import Path
from typing import Any

import numpy as np

from hyperftir._arrays import Array
from hyperftir._errors import HyperftirError, listing
from hyperftir._io.acquisition import Acquisition
from hyperftir._io.labels import CUBES, FORMAT_VERSION, INTERFEROGRAMS, SPECTRA
from hyperftir._io.measurement import DamagedTileError, Fault, Measurement, Place, Status
from hyperftir._io.shard import shard_path
from hyperftir._io.visible import VisibleImage


def group_attrs(path: Path) -> dict[str, Any]:
    """A Zarr group's attributes, without the cost of importing Zarr. Empty for anything else."""
    try:
        return dict(json.loads((path / "zarr.json").read_bytes())["attributes"])
    except (OSError, ValueError, KeyError, TypeError):
        return {}


def store_attrs(path: Path) -> dict[str, Any] | None:
    """The attributes of a store of ours, and None for anything else."""
    attrs = group_attrs(path)
    return attrs if attrs.get("hyperftir_content") in (SPECTRA, INTERFEROGRAMS) else None


def store_content(path: Path) -> str | None:
    attrs = store_attrs(path)
    return str(attrs["hyperftir_content"]) if attrs else None


def _open_group(path: Path, content: str) -> tuple[Any, dict[str, Any]]:
    import zarr

    attrs = store_attrs(path)
    if attrs is None:
        cause = "not a finished hyperftir store" if path.exists() else "does not exist"
        raise HyperftirError(f"{path}: {cause}. Give a store that `hyperftir convert` has completed.")
    version = attrs.get("hyperftir_format_version")
    if not isinstance(version, int) or version > FORMAT_VERSION:
        raise HyperftirError(
            f"{path}: has store format {version}, and this release reads up to {FORMAT_VERSION}. Upgrade hyperftir."
        )
    if attrs["hyperftir_content"] != content:
        remedy = (
            "Run `hyperftir convert` on it first."
            if content == SPECTRA
            else "Give the measurement that it was made from."
        )
        raise HyperftirError(f"{path}: holds {attrs['hyperftir_content']}, not {content}. {remedy}")
    return zarr.open_group(path, mode="r"), attrs


def _tile_status(path: Path, group: Any, variable: str) -> tuple[Array, list[Place]]:
    """Each tile's status, and the complete tiles whose shards have since been lost."""
    status = np.asarray(group["tile_status"][...])
    complete = [(int(row), int(column)) for row, column in np.argwhere(status == Status.COMPLETE)]
    return status, [place for place in complete if not shard_path(path, variable, *place).is_file()]


def _visible(group: Any) -> list[VisibleImage]:
    names = [name for name in ("visible", "visible_captured", "visible_overview") if name in group]
    return [VisibleImage(name, group[name][...], group[f"{name}_y"][...], group[f"{name}_x"][...]) for name in names]


@dataclass(frozen=True)
class StoredTile:
    store: Path
    place: Place
    shape: tuple[int, int, int]

    @property
    def path(self) -> Path:
        return shard_path(self.store, "interferogram", *self.place)

    def read(self, buffer: Array | None = None) -> Array:
        import zarr

        (row, column), (_, height, width) = self.place, self.shape
        if not self.path.is_file():
            raise HyperftirError(f"{self.path}: has gone since the store was opened. Check the drive, and run again.")
        try:
            array = zarr.open_array(self.store / "interferogram", mode="r")
            return np.asarray(array[:, row * height : (row + 1) * height, column * width : (column + 1) * width])
        except (ValueError, RuntimeError) as error:
            raise DamagedTileError(f"{self.path} is cut or fails its checksum") from error


def open_ingested(path: Path) -> Measurement:
    group, attrs = _open_group(path, INTERFEROGRAMS)
    acquisition = Acquisition.from_attrs(attrs)
    if acquisition is None or "tile_status" not in group:
        raise HyperftirError(f"{path}: its metadata is incomplete. Copy the store again, or ingest it again.")
    status, lost = _tile_status(path, group, "interferogram")
    faults = {place: Fault(Status.MISSING, f"{shard_path(path, 'interferogram', *place)} is missing") for place in lost}
    for row, column in np.argwhere(status != Status.COMPLETE).tolist():
        state = Status(status[row, column])
        faults[row, column] = Fault(state, f"tile {column:04d}_{row:04d} was {state.name.lower()} when ingested")
    shape = (acquisition.points, *acquisition.tile_shape)
    places = [(row, column) for row in range(acquisition.tiles_down) for column in range(acquisition.tiles_across)]
    tiles = {place: StoredTile(path, place, shape) for place in places if place not in faults}
    if not tiles:
        raise HyperftirError(f"{path}: all of its tiles are missing. Copy the store again.")
    return Measurement(path, acquisition, tiles, faults)


def ingested_visible(path: Path) -> list[VisibleImage]:
    return _visible(_open_group(path, INTERFEROGRAMS)[0])


class SpectraStore:
    """A finished cube, read a block at a time."""

    def __init__(self, path: Path) -> None:
        self.path = path
        self.group, self.attrs = _open_group(path, SPECTRA)
        acquisition = Acquisition.from_attrs(self.attrs)
        variable = next((name for name in CUBES if name in self.group), None)
        self.cube: Any = self.group[variable] if variable else None
        intact = acquisition and self.cube is not None and self.cube.shape[1:] == acquisition.image_shape
        if acquisition is None or variable is None or not intact or "tile_status" not in self.group:
            raise HyperftirError(
                f"{path}: not a whole image as `hyperftir convert` writes it. Open it with xarray.open_zarr."
            )
        self.acquisition, self.variable = acquisition, variable
        self.wavenumbers: Array = self.group["wavenumber"][...]
        self.tile_status, lost = _tile_status(path, self.group, variable)
        # Zarr would read these as NaN without a word.
        lost_files = [shard_path(path, variable, *place).relative_to(path) for place in lost]
        lost_files += [] if (path / "wavenumber/c/0").is_file() else [Path("wavenumber/c/0")]
        if lost_files:
            raise HyperftirError(f"{path}: has lost {listing(lost_files)}. Copy the store again, or convert it again.")

    @property
    def visible(self) -> list[VisibleImage]:
        return _visible(self.group)

    def read(self, bands: slice, rows: slice, columns: slice) -> Array:
        try:
            return np.asarray(self.cube[bands, rows, columns])
        except (ValueError, RuntimeError) as error:
            raise HyperftirError(
                f"{self.path}: a chunk is damaged ({error}). Copy the store again, or convert it again."
            ) from error
