"""The `convert` process from start to exit, against Orange and against copying the same bytes."""

import threading
import time
from concurrent.futures import ThreadPoolExecutor
from contextlib import AbstractContextManager
from functools import partial
from importlib.resources import files
from pathlib import Path
from unittest.mock import patch

import numpy as np
from harness import Bench, Process, best_time, hyperftir

from hyperftir import convert
from hyperftir._backends.cpu import backend as cpu
from hyperftir._io.agilent_tiles import AgilentTile
from hyperftir._jobs.tasks import TileTask

_FEW, _MANY = (2, 2), (8, 5)
_FURTHER = 36


def copy(header: Path, folder: Path, bytes_out: int, threads: int) -> float:
    """Read each tile into a reused buffer, and write as many bytes as its shard has."""
    folder.mkdir()
    own = threading.local()

    def one(path: Path) -> None:
        if not hasattr(own, "buffer"):
            own.buffer = np.empty(path.stat().st_size, np.uint8)
        with path.open("rb") as source, (folder / path.name).open("wb") as target:
            source.readinto(own.buffer)
            target.write(own.buffer[:bytes_out])

    started = time.perf_counter()
    with ThreadPoolExecutor(threads) as pool:
        list(pool.map(one, sorted(header.parent.glob("*.drd"))))
    return time.perf_counter() - started


def quickest(runs: list[Process]) -> float:
    return min(run.seconds for run in runs)


def throughput(bench: Bench, orange: float) -> None:
    runs: dict[tuple[tuple[int, int], int], list[Process]] = {}
    copies = []
    for _ in range(bench.repeats):
        for grid, workers in ((_FEW, 1), (_FEW, 2), (_MANY, 1), (_MANY, 2)):
            run = bench.convert(bench.mosaic(*grid), "--workers", workers, "--backend", "cpu")
            runs.setdefault((grid, workers), []).append(run)
        shard = (bench.folder / "out.zarr/absorbance/c/0/0/0").stat().st_size
        copies.append(copy(bench.mosaic(*_MANY), bench.fresh(), shard, 2))
    one, two = ((quickest(runs[_MANY, n]) - quickest(runs[_FEW, n])) / _FURTHER for n in (1, 2))
    bench.show("`convert`, each further tile on two cores", 1e3 * two, "ms")
    bench.show("`convert`, each further tile", orange / two, "x Orange", at_least=30)
    bench.show("Two workers, each further tile", one / two, "x one worker", at_least=1.7)
    bench.show("Only reading and writing its bytes, each tile", orange * 40 / min(copies), "x Orange")
    bench.show("`convert`, whole process for 40 tiles", quickest(runs[_MANY, 2]), "s")
    bench.show("`convert`, whole process", quickest(runs[_MANY, 2]) / min(copies), "x copying", at_most=3)
    for grid in (_FEW, _MANY):
        peak = max(run.mebibytes for run in runs[grid, 2])
        bench.show(f"Peak memory, {grid[0] * grid[1]} tiles", peak, "MiB", at_most=2048)


def recycled(bench: Bench, orange: float) -> None:
    """Each further tile again, written into memory that was freed a moment before.

    A virtual machine may hand idle memory back to its host, and then the first write to each page costs more
    than transforming it. Short runs in one process, each just after deleting the last, avoid most of that.
    """
    times: dict[tuple[int, int], list[float]] = {(5, 2): [], (2, 1): []}
    for _ in range(3 * bench.repeats):
        for grid, taken in times.items():
            header, output = bench.mosaic(*grid), bench.fresh(f"recycled-{grid[0]}.zarr")
            taken.append(best_time(partial(convert, header, output, workers=2, backend="cpu"), 1))
    further = (min(times[5, 2]) - min(times[2, 1])) / 8
    bench.show("`convert`, each further tile into recycled memory", orange / further, "x Orange")


def steps(bench: Bench) -> None:
    """Where a worker's time goes, while both are busy."""
    spent = {"reading": 0.0, "kernel": 0.0, "all": 0.0}

    def timed(owner: object, name: str, step: str) -> AbstractContextManager[object]:
        original = getattr(owner, name)

        def wrapper(*arguments: object) -> object:
            started = time.perf_counter()
            result = original(*arguments)
            spent[step] += time.perf_counter() - started
            return result

        return patch.object(owner, name, wrapper)

    header, output = bench.mosaic(*_MANY), bench.fresh()
    with timed(AgilentTile, "read", "reading"), timed(cpu, "run", "kernel"), timed(TileTask, "__call__", "all"):
        convert(header, output, workers=2, backend="cpu")
    spent["writing and the rest"] = spent.pop("all") - spent["reading"] - spent["kernel"]
    for step, seconds in spent.items():
        bench.show(f"A worker's time for a tile: {step}", 1e3 * seconds / 40, "ms")


def start_up(bench: Bench) -> None:
    real = files("agilent_format") / "datasets" / "5_mosaic_agg1024.dmt"
    cache = {"NUMBA_CACHE_DIR": str(bench.fresh("empty-cache"))}
    first, *warm = (hyperftir("convert", real, "-o", bench.fresh(), **cache) for _ in range(1 + bench.repeats))
    assert "Compiling" in first.output and "Compiling" not in warm[0].output
    bench.show("The real two-tile mosaic, first run", first.seconds, "s", at_most=20)
    bench.show("The real two-tile mosaic, warm", quickest(warm), "s", at_most=4)
    bench.show("`hyperftir --help`", quickest([hyperftir("--help") for _ in range(5)]), "s", at_most=0.5)
