"""A store that is yet to be written, and the one comparison that tells whether another was made in the same way."""

import json
import math
from collections.abc import Mapping, Sequence
from dataclasses import MISSING, dataclass, field, fields
from functools import cached_property
from pathlib import Path
from typing import Any

from hyperftir._model.grid import Grid
from hyperftir._model.labels import INTERFEROGRAMS, Labels, storable
from hyperftir._model.source import PixelMap, Source, fingerprint_of
from hyperftir._recipe.recipe import Recipe
from hyperftir._store.manifest import ORIGINALS_GROUP
from hyperftir._store.originals import Originals
from hyperftir._store.shard import ShardLayout

# A file is the same wherever, and however, it is named.
_PATHS = ("source", "background", "gas_reference", "history")
# What a store that lacks one of these attributes was made with. Any other that it lacks only describes, and is
# passed over. So neither a new option nor a new attribute turns an older store into a different one.
_DEFAULTS: dict[str, Any] = {"spectra_made_by": None, "steps": None, "compact": None}
_DEFAULTS |= {each.name: None if each.default is MISSING else each.default for each in fields(Recipe)}


def settings_of(attrs: Mapping[str, Any]) -> dict[str, Any]:
    """The attributes that say how a cube was made, as JSON gives them back."""
    return dict(json.loads(json.dumps({key: value for key, value in storable(attrs).items() if key not in _PATHS})))


def differences(then: Mapping[str, Any], now: Mapping[str, Any]) -> dict[str, tuple[Any, Any]]:
    """The settings that differ between two cubes' attributes, each with its earlier and its present value."""
    earlier, present = (_DEFAULTS | settings_of(attrs) for attrs in (then, now))
    pairs = {key: (earlier[key], value) for key, value in present.items() if key in earlier}
    # As text too, since NaN is not itself
    return {key: (old, new) for key, (old, new) in pairs.items() if old != new and repr(old) != repr(new)}


@dataclass(frozen=True)
class PlannedStore:
    """What a job will write.

    `maps` are those that the tiles make, with their types, and `copied_maps` come from the source. `inputs` must
    never be replaced. `background` is its fingerprint: empty if there is none, and None if it is no longer at hand.
    """

    source: Source
    labels: Labels
    grid: Grid
    background: str | None
    maps: Mapping[str, str] = field(default_factory=dict)
    copied_maps: Mapping[str, PixelMap] = field(default_factory=dict)
    inputs: Sequence[Path] = ()
    originals: Originals | None = None

    @cached_property
    def layout(self) -> ShardLayout:
        # Of a compact store's scores, the first is constant and the rare ones are mostly zero.
        compressed = self.labels.content == INTERFEROGRAMS or self.labels.loadings is not None
        return ShardLayout.for_tile((self.labels.depth, *self.grid.tile_shape), self.labels.dtype, compressed)

    @property
    def notes(self) -> dict[str, Any]:
        """For the manifest: what decides the result, besides the attributes and the source's tiles."""
        notes = {"source": kind_of(self.source), "axis": fingerprint_of(self.labels.axis)}
        return notes | {"background": self.background or None, "retiled": self.source.measured_status is not None}

    @property
    def longest_paths(self) -> tuple[int, int]:
        """The characters in the store's longest path of a file, and of a folder."""
        name = max(map(len, (*self.maps, *self.copied_maps, self.labels.stored)))
        kept = [f"{ORIGINALS_GROUP}/{name}" for name in self.originals.files] if self.originals else []
        files = max(name + len("/zarr.json"), *map(len, ["visible_overview_x/zarr.json", *kept]))
        return files, max(name + len(f"/c/0/{self.grid.shape[0] - 1}"), len("visible_overview/c/0/0"))

    def least_bytes(self, tiles: int | None = None) -> int:
        """What so many tiles take on disk at the least. Interferograms are assumed to compress to half at best."""
        maps = 4 * (len(self.maps) + len(self.copied_maps)) * math.prod(self.grid.tile_shape)
        each = self.layout.raw_bytes // 2 if self.layout.compressed else self.layout.raw_bytes + maps
        kept = sum(path.stat().st_size for path in self.originals.files.values()) if self.originals else 0
        return kept + each * (len(self.source.tiles) if tiles is None else tiles)


def kind_of(source: Source) -> str:
    """What a source's tiles hold. Only those of one kind can be compared by their fingerprints."""
    return f"{source.labels.variable}, {len(source.labels.axis)} deep"
