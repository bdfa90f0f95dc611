"""The manifest: what `convert` or `ingest` wrote into a store, and from what.

It is the attributes of a Zarr group of its own. xarray passes over that, and a copy that xarray saves lacks it.
So it also proves that a store is ours.
"""

import hashlib
import json
from collections.abc import Mapping
from dataclasses import asdict, dataclass
from functools import cached_property
from pathlib import Path
from typing import Any

from hyperftir._model.grid import Place, place_named
from hyperftir._store.shard import file_checksum
from hyperftir._system.folders import children, files_below

MANIFEST_GROUP = "manifest"
MANIFEST_FILE = f"{MANIFEST_GROUP}/zarr.json"
ORIGINALS_GROUP = "originals"
# The groups that xarray is not told of
HIDDEN_GROUPS = (MANIFEST_GROUP, ORIGINALS_GROUP)


@dataclass(frozen=True)
class Manifest:
    """What a store held when it was written.

    `nodes` are the zarr.json of the group ("") and of each array. `files` are the sizes and checksums of all other
    files but shards. `tiles` have each shard's size and digest, and what the job noted of it, by the tile's name.
    """

    nodes: dict[str, dict[str, Any]]
    files: dict[str, tuple[int, str]]
    tiles: dict[str, tuple[int, str, str]]
    variable: str
    notes: dict[str, Any]

    @property
    def attrs(self) -> dict[str, Any]:
        return dict(self.nodes[""]["attributes"])

    @cached_property
    def shards(self) -> dict[Place, tuple[int, str]]:
        """The size and the digest of each shard that was written."""
        return {place_named(name): (size, digest) for name, (size, digest, _) in self.tiles.items() if size}


def serialized(document: object) -> bytes:
    """A document as Zarr writes JSON."""
    return json.dumps(document, indent=2).encode()


def _document(fields: Mapping[str, Any]) -> dict[str, Any]:
    checksum = hashlib.blake2b(json.dumps(fields, sort_keys=True).encode(), digest_size=16).hexdigest()
    return {"attributes": {**fields, "hyperftir_checksum": checksum}, "zarr_format": 3, "node_type": "group"}


def write_manifest(
    store: Path, variable: str, tiles: Mapping[str, tuple[int, str, str]], notes: Mapping[str, Any]
) -> None:
    """List all that the store now holds. The cube's shards are not read again, if `tiles` has them."""
    folders = [path for path in children(store) if path.is_dir()]
    arrays = [path.name for path in folders if path.name not in HIDDEN_GROUPS]
    nodes = {name: json.loads((store / name / "zarr.json").read_bytes()) for name in ("", *arrays)}
    nodes[""].pop("consolidated_metadata", None)
    others = (path for folder in folders if not (tiles and folder.name == variable) for path in files_below(folder))
    files = {
        path.relative_to(store).as_posix(): (path.stat().st_size, file_checksum(path))
        for path in others
        if not (path.name == "zarr.json" and path.parent.name in arrays and path.parent.parent == store)
    }
    (store / MANIFEST_GROUP).mkdir()
    manifest = Manifest(nodes, files, dict(tiles), variable, dict(notes))
    (store / MANIFEST_FILE).write_bytes(serialized(_document(asdict(manifest))))


def has_manifest(store: Path) -> bool:
    """Whether a store has a manifest, sound or not. A user's own array may bear its name."""
    try:
        with (store / MANIFEST_FILE).open("rb") as file:
            head = file.read(64)
    except OSError:
        return False
    return b'"nodes"' in head


def read_manifest(store: Path) -> Manifest | None:
    """A store's manifest. None if there is none, or if it is damaged."""
    try:
        found = json.loads((store / MANIFEST_FILE).read_bytes())
        fields = {key: value for key, value in found["attributes"].items() if key != "hyperftir_checksum"}
        return Manifest(**fields) if found == _document(fields) else None
    except (OSError, ValueError, KeyError, TypeError, AttributeError, RecursionError):
        return None
