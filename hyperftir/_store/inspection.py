"""What is wrong with a store of ours, and what others have added to it."""

import json
from concurrent.futures import ThreadPoolExecutor
from dataclasses import dataclass, field
from pathlib import Path
from typing import Any

import numpy as np

from hyperftir._errors import HyperftirError, listing
from hyperftir._model.acquisition import Acquisition
from hyperftir._model.grid import Place, place_named, tile_name
from hyperftir._model.labels import CUBES, VISIBLE_IMAGES, Status, has_data
from hyperftir._model.source import DamagedTileError
from hyperftir._progress import progress_of
from hyperftir._store import manifest as manifests
from hyperftir._store.manifest import Manifest, read_manifest, serialized
from hyperftir._store.metadata import check_format, cube_name, group_attrs, node_metadata, store_attrs
from hyperftir._store.shard import ShardLayout, check_index, file_checksum, shard_digest, shard_path

# Larger files are checked by their size when a store is opened, and by their own checksums when they are read.
_QUICK_BYTES = 2**20
# What file managers, and Zarr 2, leave behind
_LITTER = (".zgroup", ".DS_Store", "Thumbs.db", "desktop.ini", "._", ".nfs")
_FORMAT_1 = {*CUBES, "interferogram", "opd", "wavenumber", "y", "x", "zpd", "centreburst", "tile_status", "zarr.json"}
_FORMAT_1 |= {name + end for name in VISIBLE_IMAGES for end in ("", "_y", "_x")}


@dataclass
class Inspection:
    """`tiles` and `files` say what is damaged. An `edited` tile is sound, but is not what we wrote."""

    path: Path
    manifest: Manifest | None
    attrs: dict[str, Any]
    tiles: dict[Place, str] = field(default_factory=dict)
    files: dict[str, str] = field(default_factory=dict)
    edited: list[Place] = field(default_factory=list)
    unchecked: str = ""

    @property
    def variable(self) -> str:
        return self.manifest.variable if self.manifest else cube_name(self.attrs)

    @property
    def damage(self) -> list[str]:
        files = [f"{name} {cause}" for name, cause in self.files.items()]
        return files + [self.describe(place, cause) for place, cause in sorted(self.tiles.items())]

    def describe(self, place: Place, cause: str) -> str:
        return f"tile {tile_name(place)} ({shard_path(Path(), self.variable, place).as_posix()}) {cause}"

    def refuse_damage(self) -> None:
        if self.damage:
            verb = "has lost data" if any("is missing" in cause for cause in self.damage) else "is damaged"
            raise HyperftirError(
                f"{self.path}: {verb}: {listing(self.damage)}. Copy it again, or mend it by running again the "
                "command that made it."
            )


def layout_of(array: dict[str, Any]) -> ShardLayout:
    """From the cube's zarr.json."""
    (depth, _, _), (_, height, width) = array["shape"], array["chunk_grid"]["configuration"]["chunk_shape"]
    inner = array["codecs"][0]["configuration"]
    (planes, rows, _), codecs = inner["chunk_shape"], [codec["name"] for codec in inner["codecs"]]
    return ShardLayout((depth, height, width), planes, rows, array["data_type"], "blosc" in codecs, "crc32c" in codecs)


def inspect_store(path: Path, *, every_byte: bool = False) -> Inspection:
    """Without `every_byte`, only the metadata, the small files and the shards' sizes are looked at."""
    check_format(path)
    manifest = read_manifest(path)
    found = Inspection(path, manifest, manifest.attrs if manifest else store_attrs(path) or {})
    if manifest:
        _check_metadata(found, manifest, every_byte)
        for name, (size, checksum) in manifest.files.items():
            if not (path / name).is_file():
                found.files[name] = "is missing"
            elif (path / name).stat().st_size != size or (
                (every_byte or size < _QUICK_BYTES) and file_checksum(path / name) != checksum
            ):
                found.files[name] = "fails its checksum"
        written = {place_named(name): (size, digest) for name, (size, digest, _) in manifest.tiles.items() if size}
        if written:
            _check_shards(found, layout_of(manifest.nodes[manifest.variable]), written, every_byte)
    elif found.attrs.get("hyperftir_format_version") == 1 and not (path / manifests.NAME).exists():
        _check_format_1(found, every_byte)
    else:
        found.files[manifests.FILE] = "is damaged" if (path / manifests.FILE).exists() else "is missing"
    return found


def additions(path: Path) -> list[str]:
    """The arrays, files and attributes in a store of ours that we did not write."""
    manifest = read_manifest(path)
    known = {*manifest.nodes, "zarr.json"} if manifest else {*_FORMAT_1, "pixel_flags"}
    names = [child.name for child in sorted(path.iterdir()) if not child.name.startswith(_LITTER)]
    own = manifest.attrs if manifest else group_attrs(path)
    # An attribute whose name is damaged is not an addition.
    attrs = (
        [f"the attribute {key!r}" for key in group_attrs(path) if key not in own]
        if own.keys() <= group_attrs(path).keys()
        else []
    )
    return [name for name in names if name not in known and name != manifests.NAME] + attrs


def _holds(found: Any, written: dict[str, Any]) -> bool:
    """Others may add attributes, and a later Zarr may add keys. Compared as text, since NaN is not itself."""

    def part(document: dict[str, Any], of: dict[str, Any]) -> dict[str, Any]:
        return {key: part(document[key], of[key]) if key == "attributes" else document[key] for key in of}

    try:
        return json.dumps(part(found, written), sort_keys=True) == json.dumps(written, sort_keys=True)
    except (KeyError, TypeError):
        return False


def _check_metadata(found: Inspection, manifest: Manifest, every_byte: bool) -> None:
    root, nodes = node_metadata(found.path), dict(manifest.nodes)
    if not group_attrs(found.path).keys() & manifest.attrs.keys() and additions(found.path):
        nodes[""] = nodes[""] | {"attributes": {}}  # xarray drops them when it adds an array
    for name, written in nodes.items():
        file = f"{name}/zarr.json".lstrip("/")
        if not _holds(node_metadata(found.path / name), written):
            found.files[file] = "is damaged, or was changed" if (found.path / file).exists() else "is missing"
    # xarray reads this copy, and not the arrays' own files.
    consolidated: Any = root.get("consolidated_metadata")
    copies = (
        consolidated.get("metadata") if _holds(consolidated, {"kind": "inline", "must_understand": False}) else None
    )
    has_copies = isinstance(copies, dict) and all(_holds(copies.get(name), nodes[name]) for name in nodes if name)
    if root.keys() - {*nodes[""], "consolidated_metadata"} or not (has_copies or consolidated is None):
        found.files.setdefault("zarr.json", "is damaged, or was changed")
    for file in [f"{name}/zarr.json".lstrip("/") for name in (*nodes, manifests.NAME)] if every_byte else ():
        # Its meaning is right, and any other difference from how Zarr writes it is a changed byte.
        if file not in found.files and (raw := (found.path / file).read_bytes()) != serialized(json.loads(raw)):
            found.files[file] = "was changed"


def _check_shards(
    found: Inspection, layout: ShardLayout, written: dict[Place, tuple[int, str]], every_byte: bool
) -> None:
    """Format 1 has no digests."""

    def check(place: Place) -> None:
        path, (size, digest) = shard_path(found.path, found.variable, place), written[place]
        try:
            if every_byte:
                if (shard_digest(path, layout), path.stat().st_size) != (digest, size) and digest:
                    found.edited.append(place)
            elif path.stat().st_size != size:
                check_index(path, layout)
        except (FileNotFoundError, NotADirectoryError, IsADirectoryError):
            found.tiles[place] = "is missing"
        except DamagedTileError:
            found.tiles[place] = "is cut or fails its checksum"

    if not every_byte:
        for place in written:
            check(place)
        return
    with progress_of(f"Checking {found.path.name}") as progress, ThreadPoolExecutor(4) as pool:
        for done, _ in enumerate(pool.map(check, written), 1):
            progress(done, len(written))


def _check_format_1(found: Inspection, every_byte: bool) -> None:
    """It has no manifest, so its parts are held against each other."""
    import zarr

    path, acquisition, variable = found.path, Acquisition.from_attrs(found.attrs), found.variable
    found.unchecked = (
        "the maps, the images and the attributes"
        if variable == "interferogram"
        else "the values of the spectra, the maps, the images and the attributes"
    )
    name, is_image = "zarr.json", (path / "tile_status").exists()
    try:
        copies = node_metadata(path)["consolidated_metadata"]["metadata"]
        for array in {*copies, *(child.name for child in path.iterdir() if child.is_dir())} & _FORMAT_1:
            name = f"{array}/zarr.json"
            if not _holds(node_metadata(path / array), copies[array]):
                raise ValueError
        axes = ["opd" if variable == "interferogram" else "wavenumber", *(["y", "x"] if is_image else [])]
        for name, size in zip(axes, copies[variable]["shape"], strict=True):
            values = np.asarray(zarr.open_array(path / name, mode="r")[...])
            if len(values) != size or not (np.diff(values) > 0).all() or not (path / name / "c/0").is_file():
                raise ValueError
        if not is_image:
            return
        name = "tile_status"
        status = np.asarray(zarr.open_array(path / name, mode="r")[...])
        if not ((path / name / "c/0/0").is_file() and np.isin(status, list(Status)).all()):
            raise ValueError
        for name in copies.keys() & _FORMAT_1 - {variable} if every_byte else ():
            zarr.open_array(path / name, mode="r")[...]
        name, layout = "zarr.json", layout_of(copies[variable])
        if not acquisition or (*copies[variable]["shape"][1:], *status.shape, *layout.tile[1:]) != (
            *acquisition.image_shape,
            *acquisition.grid.shape,
            *acquisition.tile_shape,
        ):
            raise ValueError
    except Exception:  # Zarr and its codecs raise many kinds
        found.files[name] = "is missing or damaged"
        return
    places = [(row, column) for row, column in np.argwhere(has_data(status)).tolist()]
    uncompressed = layout.raw_bytes + 8 * int(np.prod(layout.index_shape)) + 4
    _check_shards(found, layout, dict.fromkeys(places, (uncompressed, "")), every_byte)
