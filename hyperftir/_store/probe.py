"""What kind of store a path holds, if any."""

from functools import cached_property
from pathlib import Path
from typing import Any

from hyperftir._errors import HyperftirError
from hyperftir._model.labels import FORMAT_VERSION, INTERFEROGRAMS, SPECTRA
from hyperftir._store import format_1
from hyperftir._store.manifest import MANIFEST_GROUP, Manifest, has_manifest, read_manifest
from hyperftir._store.metadata import cube_name, group_attrs, node_metadata


class StoreProbe:
    """One look at a path. Each file is read when it is first needed, and only once."""

    def __init__(self, path: Path) -> None:
        self.path = path

    @cached_property
    def is_zarr(self) -> bool:
        """Whether it is any Zarr store, ours or not."""
        return (self.path / "zarr.json").is_file() or (self.path / ".zgroup").is_file() or has_manifest(self.path)

    @cached_property
    def manifest(self) -> Manifest | None:
        return read_manifest(self.path)

    @cached_property
    def attrs_now(self) -> dict[str, Any]:
        """The attributes as they stand, which others may have added to or dropped."""
        return group_attrs(self.path)

    @cached_property
    def attrs(self) -> dict[str, Any]:
        """The attributes of a store of ours, or of a user's copy of one. Empty for anything else."""
        if self.attrs_now.get("hyperftir_content") in (SPECTRA, INTERFEROGRAMS):
            return self.attrs_now
        # They may be damaged, and xarray drops them all when it adds an array.
        if self.manifest is None:
            return {}
        return self.manifest.attrs | self.attrs_now | {"hyperftir_content": self.manifest.attrs["hyperftir_content"]}

    @property
    def attrs_written(self) -> dict[str, Any]:
        """The attributes as we wrote them, as far as that can be told."""
        return self.manifest.attrs if self.manifest else self.attrs

    @property
    def content(self) -> str | None:
        """SPECTRA or INTERFEROGRAMS, if it has our attributes."""
        return self.attrs.get("hyperftir_content")

    @property
    def holds_spectra(self) -> bool:
        """Whether it is a store, ours or not, that can only be read as a cube of spectra."""
        return self.is_zarr and self.content != INTERFEROGRAMS

    @property
    def variable(self) -> str:
        return self.manifest.variable if self.manifest else cube_name(self.attrs)

    @property
    def is_format_1(self) -> bool:
        return self.attrs_written.get("hyperftir_format_version") == 1

    @cached_property
    def is_original(self) -> bool:
        """Whether `convert` or `ingest` wrote it, however damaged by now. A copy that xarray saved has no manifest."""
        if has_manifest(self.path):
            return True
        group = self.path / MANIFEST_GROUP
        had_one = group.is_dir() and node_metadata(group).get("node_type") != "array"
        return bool(self.content) and (had_one or format_1.is_original(self.path, self.attrs))

    def check_format(self) -> None:
        version = self.attrs.get("hyperftir_format_version", 1)
        if not isinstance(version, int) or version > FORMAT_VERSION:
            raise HyperftirError(
                f"{self.path}: has store format {version}, and this release reads up to {FORMAT_VERSION}. "
                "Upgrade hyperftir."
            )


def enclosing_store(path: Path) -> Path | None:
    """The store of ours that a path lies inside, if any."""
    return next((folder for folder in path.parents if StoreProbe(folder).content), None)
