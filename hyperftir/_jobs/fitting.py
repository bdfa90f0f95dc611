"""Fitting a job's cleaning to its tiles. What each tile showed is kept in the work folder, so that this resumes too."""

import hashlib
from collections.abc import Iterator, Sequence
from dataclasses import dataclass, replace
from pathlib import Path

from hyperftir._arrays import Array
from hyperftir._cleaning.surveys import Look
from hyperftir._clusters.executors import Executor
from hyperftir._jobs.job import Job
from hyperftir._jobs.tasks import Pipeline, SurveyTask
from hyperftir._model.grid import Place
from hyperftir._model.source import Source
from hyperftir._progress import progress_of


@dataclass(frozen=True)
class _Survey:
    """`key` changes with whatever the results depend on."""

    source: Source
    pipeline: Pipeline
    executor: Executor
    work: Path
    key: str

    @property
    def places(self) -> list[Place]:
        return sorted(self.source.tiles)

    def __call__(self, purpose: str, look: Look, places: Sequence[Place]) -> Iterator[Array]:
        stem = hashlib.sha256(f"{self.key} {purpose}".encode()).hexdigest()[:8]
        task = SurveyTask(self.pipeline, look, self.work / stem)
        left = {place: self.source.tiles[place] for place in places if task.result(place) is None}
        if left:
            with progress_of(f"{self.source.path.name}, {purpose}") as progress:
                done = iter(range(len(places) - len(left) + 1, len(places) + 1))
                self.executor.run(task, left, lambda *_: progress(next(done), len(places)))
        return (seen for seen in map(task.result, places) if seen is not None)


def fitted(job: Job, pipeline: Pipeline, executor: Executor, work: Path, inputs: str) -> tuple[Job, Pipeline]:
    """Each step is fitted to the tiles as the steps before leave them. `inputs` tells their files' state."""
    steps, tile = list(job.cleaning), (pipeline.stages[-1].depth, *job.source.grid.tile_shape)
    for number, step in enumerate(steps):
        steps[number] = step.fit(_Survey(job.source, pipeline, executor, work, inputs), tile)
        pipeline = replace(pipeline, cleaning=(*pipeline.cleaning, steps[number].function))
        tile = tile[0], tile[1] // step.shrinks, tile[2] // step.shrinks
    return replace(job, cleaning=tuple(steps)), pipeline
