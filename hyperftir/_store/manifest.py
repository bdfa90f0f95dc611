"""The manifest: what `convert` or `ingest` wrote into a store, and from what.

It is the attributes of a Zarr group of its own. xarray passes over that, and a copy that xarray saves lacks it.
So it also proves that a store is ours.
"""

import hashlib
import json
from collections.abc import Mapping
from dataclasses import asdict, dataclass
from pathlib import Path
from typing import Any

from hyperftir._store.shard import file_checksum

NAME = "manifest"
FILE = f"{NAME}/zarr.json"


@dataclass(frozen=True)
class Manifest:
    """`nodes` are the zarr.json of the group ("") and of each array. `files` are the sizes and checksums of all
    other files but shards. `tiles` have each shard's size and digest, by the tile's name, and the job's `notes`.
    """

    nodes: dict[str, dict[str, Any]]
    files: dict[str, tuple[int, str]]
    tiles: dict[str, tuple[int, str, str]]
    variable: str
    notes: dict[str, Any]

    @property
    def attrs(self) -> dict[str, Any]:
        return dict(self.nodes[""]["attributes"])


def serialized(document: object) -> bytes:
    """As Zarr writes JSON."""
    return json.dumps(document, indent=2).encode()


def _document(fields: Mapping[str, Any]) -> dict[str, Any]:
    checksum = hashlib.blake2b(json.dumps(fields, sort_keys=True).encode(), digest_size=16).hexdigest()
    return {"attributes": {**fields, "hyperftir_checksum": checksum}, "zarr_format": 3, "node_type": "group"}


def write_manifest(
    store: Path, variable: str, tiles: Mapping[str, tuple[int, str, str]], notes: Mapping[str, Any]
) -> None:
    """List all that the store now holds. The cube's shards are not read again, if `tiles` has them."""
    arrays = sorted(path.name for path in store.iterdir() if path.is_dir())
    nodes = {name: json.loads((store / name / "zarr.json").read_bytes()) for name in ("", *arrays)}
    nodes[""].pop("consolidated_metadata", None)
    chunks = (
        path for name in arrays if not (tiles and name == variable) for path in sorted((store / name).glob("c/**/*"))
    )
    scalars = (store / name / "c" for name in arrays)
    files = {
        path.relative_to(store).as_posix(): (path.stat().st_size, file_checksum(path))
        for path in (*chunks, *scalars)
        if path.is_file()
    }
    (store / NAME).mkdir()
    manifest = Manifest(nodes, files, dict(tiles), variable, dict(notes))
    (store / FILE).write_bytes(serialized(_document(asdict(manifest))))


def has_manifest(store: Path) -> bool:
    """Sound or not. A user's own array may bear its name."""
    try:
        with (store / FILE).open("rb") as file:
            head = file.read(64)
    except OSError:
        return False
    return b'"nodes"' in head


def read_manifest(store: Path) -> Manifest | None:
    """None if there is none, or if it is damaged."""
    try:
        raw = (store / FILE).read_bytes()
        fields = {key: value for key, value in json.loads(raw)["attributes"].items() if key != "hyperftir_checksum"}
        return Manifest(**fields) if json.loads(raw) == _document(fields) else None
    except (OSError, ValueError, KeyError, TypeError, AttributeError, RecursionError):
        return None
