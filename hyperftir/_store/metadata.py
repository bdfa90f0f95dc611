"""Recognising stores from their metadata, without the cost of importing Zarr."""

import json
from pathlib import Path
from typing import Any

from hyperftir._errors import HyperftirError
from hyperftir._model.labels import FORMAT_VERSION, INTERFEROGRAMS, SPECTRA


def is_zarr(path: Path) -> bool:
    return (path / "zarr.json").is_file() or (path / ".zgroup").is_file()


def node_metadata(path: Path) -> dict[str, Any]:
    """The zarr.json of a group or an array. Empty if there is none that can be read."""
    try:
        return dict(json.loads((path / "zarr.json").read_bytes()))
    except (OSError, ValueError, TypeError):
        return {}


def group_attrs(path: Path) -> dict[str, Any]:
    attrs = node_metadata(path).get("attributes")
    return attrs if isinstance(attrs, dict) else {}


def store_attrs(path: Path) -> dict[str, Any] | None:
    """The attributes of a store of ours, or of a user's copy of one. None for anything else."""
    attrs = group_attrs(path)
    return attrs if attrs.get("hyperftir_content") in (SPECTRA, INTERFEROGRAMS) else None


def store_content(path: Path) -> str | None:
    attrs = store_attrs(path)
    return str(attrs["hyperftir_content"]) if attrs else None


def check_format(path: Path) -> None:
    version = (store_attrs(path) or {}).get("hyperftir_format_version", 1)
    if not isinstance(version, int) or version > FORMAT_VERSION:
        raise HyperftirError(
            f"{path}: has store format {version}, and this release reads up to {FORMAT_VERSION}. Upgrade hyperftir."
        )


def original_cube(path: Path) -> str | None:
    """The name of the cube that `convert` or `ingest` wrote here, one tile a shard.

    None for a copy that xarray saved, which inherits our attributes but gives its arrays a _FillValue.
    """
    attrs = store_attrs(path)
    if attrs is None:
        return None
    variable = "interferogram" if attrs["hyperftir_content"] == INTERFEROGRAMS else str(attrs.get("quantity"))
    variable = variable.replace("-", "_")
    if not variable.isidentifier() or "_FillValue" in group_attrs(path / variable):
        return None
    return variable if "sharding_indexed" in str(node_metadata(path / variable).get("codecs")) else None
