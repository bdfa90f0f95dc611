"""For Agilent's files that are stored and not transformed: the checks for a faulty copy."""

from collections.abc import Callable, Iterator
from dataclasses import dataclass
from pathlib import Path

import numpy as np

from hyperftir._arrays import Array
from hyperftir._checks.tiles import excerpt_about, fingerprint, has_lost_data, sampled, tile_faults
from hyperftir._model.grid import Place
from hyperftir._model.labels import Labels, Status
from hyperftir._model.source import Fault
from hyperftir._steps.step import Findings, Started, Step, Strip, TileState


@dataclass(frozen=True)
class CheckFiles(Step):
    """It passes its strips on as they are, and so cannot be a job's last step. Spectra have no `zpd_index`."""

    zpd_index: int | None

    def relabel(self, labels: Labels) -> Labels:
        return labels

    def start(self, folder: Path) -> Started:
        return Started(self)

    def __call__(self, tile: TileState, strips: Iterator[Strip], buffer: Callable[[], Array]) -> Iterator[Strip]:
        status, excerpts = Status.COMPLETE, []
        for strip in strips:
            status = Status.ZEROS if has_lost_data(strip.values, of_spectra=self.zpd_index is None) else status
            last = len(strip.values) - 1
            excerpts.append(excerpt_about(sampled(strip.values), min(max(0, self.zpd_index or 0), last), last))
            yield strip
        mark = fingerprint(np.concatenate(excerpts, axis=1))
        tile.findings |= {"name": tile.name, "status": int(status), "fingerprint": mark}

    def faults(self, findings: Findings) -> dict[Place, Fault]:
        return tile_faults(findings)
