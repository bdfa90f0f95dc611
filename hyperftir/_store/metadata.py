"""The zarr.json files of a store, read without the cost of importing Zarr."""

import json
from pathlib import Path
from typing import Any

from hyperftir._model.labels import INTERFEROGRAMS
from hyperftir._store.shard import ShardLayout


def node_metadata(path: Path) -> dict[str, Any]:
    """The zarr.json of a group or an array. Empty if there is none that can be read."""
    try:
        return dict(json.loads((path / "zarr.json").read_bytes()))
    except (OSError, ValueError, TypeError, RecursionError):
        return {}


def group_attrs(path: Path) -> dict[str, Any]:
    attrs = node_metadata(path).get("attributes")
    return attrs if isinstance(attrs, dict) else {}


def cube_name(attrs: dict[str, Any]) -> str:
    """The array that holds the tiles of a store with these attributes."""
    if attrs.get("hyperftir_content") == INTERFEROGRAMS:
        return "interferogram"
    return "scores" if attrs.get("compact") else str(attrs.get("quantity")).replace("-", "_")


def holds_all_of(found: Any, written: dict[str, Any]) -> bool:
    """Whether metadata still hold what was written. Others may add attributes, and a later Zarr may add keys."""

    def part(document: dict[str, Any], of: dict[str, Any]) -> dict[str, Any]:
        return {key: part(document[key], of[key]) if key == "attributes" else document[key] for key in of}

    try:  # compared as text, since NaN is not itself
        return json.dumps(part(found, written), sort_keys=True) == json.dumps(written, sort_keys=True)
    except (KeyError, TypeError):
        return False


def layout_of(array: dict[str, Any]) -> ShardLayout:
    """The layout of a cube's shards, from its zarr.json."""
    (depth, _, _), (_, height, width) = array["shape"], array["chunk_grid"]["configuration"]["chunk_shape"]
    inner = array["codecs"][0]["configuration"]
    planes, rows, _ = inner["chunk_shape"]
    codecs = [codec["name"] for codec in inner["codecs"]]
    return ShardLayout((depth, height, width), planes, rows, array["data_type"], "blosc" in codecs, "crc32c" in codecs)
