"""Recognising stores from their metadata, without the cost of importing Zarr."""

import json
from pathlib import Path
from typing import Any

from hyperftir._errors import HyperftirError
from hyperftir._model.labels import FORMAT_VERSION, INTERFEROGRAMS, SPECTRA
from hyperftir._store.manifest import NAME, has_manifest, read_manifest


def is_zarr(path: Path) -> bool:
    return (path / "zarr.json").is_file() or (path / ".zgroup").is_file() or has_manifest(path)


def node_metadata(path: Path) -> dict[str, Any]:
    """The zarr.json of a group or an array. Empty if there is none that can be read."""
    try:
        return dict(json.loads((path / "zarr.json").read_bytes()))
    except (OSError, ValueError, TypeError, RecursionError):
        return {}


def group_attrs(path: Path) -> dict[str, Any]:
    attrs = node_metadata(path).get("attributes")
    return attrs if isinstance(attrs, dict) else {}


def store_attrs(path: Path) -> dict[str, Any] | None:
    """The attributes of a store of ours, or of a user's copy of one. None for anything else."""
    attrs = group_attrs(path)
    if attrs.get("hyperftir_content") in (SPECTRA, INTERFEROGRAMS):
        return attrs
    # They may be damaged, and xarray drops them all when it adds an array.
    manifest = read_manifest(path)
    return manifest.attrs | attrs | {"hyperftir_content": manifest.attrs["hyperftir_content"]} if manifest else None


def store_content(path: Path) -> str | None:
    attrs = store_attrs(path)
    return str(attrs["hyperftir_content"]) if attrs else None


def check_format(path: Path) -> None:
    version = (store_attrs(path) or {}).get("hyperftir_format_version", 1)
    if not isinstance(version, int) or version > FORMAT_VERSION:
        raise HyperftirError(
            f"{path}: has store format {version}, and this release reads up to {FORMAT_VERSION}. Upgrade hyperftir."
        )


def cube_name(attrs: dict[str, Any]) -> str:
    is_raw = attrs.get("hyperftir_content") == INTERFEROGRAMS
    return (
        "interferogram"
        if is_raw
        else "scores"
        if attrs.get("compact")
        else str(attrs.get("quantity")).replace("-", "_")
    )


def is_original(path: Path) -> bool:
    """Whether `convert` or `ingest` wrote this, however damaged it may be by now.

    A copy that xarray saved inherits our attributes. But it has no manifest, and its coordinates have a _FillValue.
    """
    if has_manifest(path):
        return True
    attrs = store_attrs(path)
    if attrs is None:
        return False
    if "tiles_down" not in attrs and not (path / "tile_status").exists() and attrs.get("hyperftir_format_version") == 1:
        # A single spectrum, which xarray wrote for the first release
        return str(attrs.get("source")).lower().endswith((".txt", ".csv", ".dpt", ".tsv"))
    if (path / NAME).is_dir() and node_metadata(path / NAME).get("node_type") != "array":
        return True
    arrays = [child for child in path.iterdir() if child.name in ("wavenumber", "opd", "x", "y", cube_name(attrs))]
    return (path / "tile_status").is_dir() and not any("_FillValue" in group_attrs(child) for child in arrays)
