"""Compare `convert` with an earlier commit's: python benchmarks/against.py COMMIT. Prints a Markdown table.

A shared machine's speed wanders by a third, so two warm processes take turns, and the median ratio is given.
"""

import argparse
import json
import statistics
import subprocess
import sys
import tarfile
import tempfile
from contextlib import ExitStack
from io import BytesIO
from pathlib import Path

import numpy as np
import zarr
from harness import Bench

ROOT = Path(__file__).parents[1]
# It uses only the public interface, which every commit has.
_WORKER = """
import json, logging, resource, shutil, sys, time
import hyperftir
logging.getLogger("hyperftir").setLevel(logging.ERROR)
for line in sys.stdin:
    header, output, options = json.loads(line)
    shutil.rmtree(output, ignore_errors=True)
    before, started = resource.getrusage(resource.RUSAGE_SELF), time.perf_counter()
    hyperftir.convert(header, output, **options)
    after = resource.getrusage(resource.RUSAGE_SELF)
    print(json.dumps([after.ru_utime - before.ru_utime, time.perf_counter() - started]), flush=True)
"""


def checked_out(commit: str, folder: Path) -> Path:
    archive = subprocess.run(["git", "archive", commit], cwd=ROOT, capture_output=True, check=True).stdout
    with tarfile.open(fileobj=BytesIO(archive)) as tar:
        tar.extractall(folder, filter="data")
    return folder


def convert(worker: subprocess.Popen, header: Path, output: Path, **options: object) -> np.ndarray:
    """User time and wall time, in seconds."""
    print(json.dumps([str(header), str(output), options]), file=worker.stdin, flush=True)
    return np.array(json.loads(worker.stdout.readline()))


def main() -> None:
    parser = argparse.ArgumentParser(description=__doc__)
    parser.add_argument("commit")
    parser.add_argument("--folder", help="where to put the files (default: the temporary folder)")
    parser.add_argument("--rounds", type=int, default=9)
    arguments = parser.parse_args()
    with tempfile.TemporaryDirectory(dir=arguments.folder) as name, ExitStack() as stack:
        bench, pipes = Bench(Path(name), 1), {"stdin": subprocess.PIPE, "stdout": subprocess.PIPE, "text": True}
        homes = checked_out(arguments.commit, bench.folder / "earlier"), ROOT
        workers = [
            stack.enter_context(subprocess.Popen([sys.executable, "-c", _WORKER], cwd=h, **pipes)) for h in homes
        ]
        few, many, outputs = bench.mosaic(2, 1), bench.mosaic(4, 4), [bench.folder / f"{n}.zarr" for n in range(2)]
        print(f"| What | Now, against {arguments.commit} | |\n|---|---|---|")
        for preset in ("agilent", "precise"):
            for worker, output in zip(workers, outputs, strict=True):
                convert(worker, few, output, preset=preset)
            then, now = (zarr.open_array(output / "absorbance")[...] for output in outputs)
            bench.show(f"Largest difference in absorbance, `{preset}`", float(np.abs(now - then).max()), "")
        ratios = {"16 tiles": [], "each further tile": []}
        for number in range(arguments.rounds):
            times = {}
            for side in (number % 2, 1 - number % 2):
                times[side] = [convert(workers[side], header, outputs[0]) for header in (few, many)]
            ratios["16 tiles"].append(times[1][1] / times[0][1])
            ratios["each further tile"].append((times[1][1] - times[1][0]) / (times[0][1] - times[0][0]))
        for what, found in ratios.items():
            for kind, values in zip(("User time", "Wall time"), np.transpose(found), strict=True):
                bench.show(f"{kind}, {what}", statistics.median(values), "x")


if __name__ == "__main__":
    main()
