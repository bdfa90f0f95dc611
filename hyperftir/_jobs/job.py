"""A source and its steps, fully decided but not yet begun. Planning a job writes nothing."""

import json
import math
from collections.abc import Mapping
from dataclasses import dataclass
from functools import cached_property
from pathlib import Path
from typing import Any

from hyperftir._model.grid import Grid, Place
from hyperftir._model.labels import INTERFEROGRAMS, Labels, storable
from hyperftir._model.source import Fault, PixelMap, Source, fingerprint_of
from hyperftir._steps.step import Findings, Step, WholeTileStep
from hyperftir._store.shard import ShardLayout


@dataclass(frozen=True)
class Job:
    """`backend` is the one that was asked for, and `references` are files that the cleaning was planned from."""

    source: Source
    steps: tuple[Step, ...]
    cleaning: tuple[WholeTileStep, ...] = ()
    backend: str = "auto"
    references: tuple[Path, ...] = ()

    @cached_property
    def stages(self) -> list[Labels]:
        """The cube after each step."""
        stages = [self.source.labels]
        for relabel in [step.relabel for step in self.steps] + [step.relabel for step in self.cleaning]:
            stages.append(relabel(stages[-1]))
        return stages[1:]

    @property
    def labels(self) -> Labels:
        return self.stages[-1]

    @cached_property
    def grid(self) -> Grid:
        """The store's. It has as many tiles as the source."""
        n, (height, width) = math.prod(step.shrinks for step in self.cleaning), self.source.grid.tile_shape
        return Grid((len(self.labels.y), len(self.labels.x)), (height // n, width // n))

    @property
    def maps(self) -> dict[str, str]:
        every = [step.maps for step in self.steps] + [step.maps for step in self.cleaning]
        return {name: dtype for maps in every for name, dtype in maps.items()}

    @property
    def copied_maps(self) -> dict[str, PixelMap]:
        maps = dict(self.source.maps)
        for step in self.cleaning:
            maps = {name: step.remap(name, image) for name, image in maps.items()}
        return maps

    @property
    def fit(self) -> str:
        return "".join(step.fit_fingerprint for step in self.cleaning)

    def faults(self, findings: Findings) -> dict[Place, Fault]:
        return {place: fault for step in self.steps for place, fault in step.faults(findings).items()}

    @cached_property
    def layout(self) -> ShardLayout:
        # The first score is constant, and the rare ones are mostly zero.
        compressed = self.labels.content == INTERFEROGRAMS or self.labels.loadings is not None
        return ShardLayout.for_tile((self.labels.depth, *self.grid.tile_shape), self.labels.dtype, compressed)

    @property
    def inputs(self) -> list[Path]:
        return [self.source.path, *self.references, *(path for step in self.steps for path in step.inputs)]

    @cached_property
    def fingerprints(self) -> dict[str, str]:
        """Of what decides the result besides the attributes and the source's tiles."""
        steps = {name: mark for step in self.steps for name, mark in step.fingerprints().items()}
        return {"axis": fingerprint_of(self.labels.axis), **steps}

    def least_bytes(self, tiles: int | None = None) -> int:
        """What so many tiles take on disk at the least. Interferograms are assumed to compress to half at best."""
        maps = 4 * (len(self.maps) + len(self.source.maps)) * math.prod(self.grid.tile_shape)
        each = self.layout.raw_bytes // 2 if self.layout.compressed else self.layout.raw_bytes + maps
        return each * (len(self.source.tiles) if tiles is None else tiles)


def settings_of(attrs: Mapping[str, Any]) -> dict[str, Any]:
    """The attributes as JSON gives them back, but for paths: a file is the same wherever, and however, it is named."""
    paths = "source", "background", "gas_reference", "history"
    # That a step was not taken is a setting too.
    settings = {"steps": None, "compact": None} | {key: v for key, v in storable(attrs).items() if key not in paths}
    return dict(json.loads(json.dumps(settings)))
