"""Measure hyperftir against Orange Spectroscopy and against copying files. Prints a Markdown table.

Needs Linux or macOS, hyperftir[test], `pip install --no-deps orange-spectroscopy`, 14 GB on the disk that
holds --folder, and 8 GB of free memory.
"""

import argparse
import logging
import os
import platform
import tempfile
import warnings
from pathlib import Path

import arithmetic
import cleaning
import days_work
import gpu
import large
import scheduling
import whole_job
from harness import Bench

from hyperftir._system.simd import describe_vectors

PARTS = ("speed", "start-up", "many-tiles", "export", "cluster", "day", "cleaning")


def main() -> None:
    parser = argparse.ArgumentParser(description=__doc__)
    parser.add_argument("--only", nargs="+", choices=PARTS, default=PARTS)
    parser.add_argument("--folder", help="where to put the files (default: the temporary folder)")
    parser.add_argument("--repeats", type=int, default=3, help="each figure is the best of so many")
    arguments = parser.parse_args()
    logging.getLogger("hyperftir").setLevel(logging.ERROR)  # remarks on the simulated drift would break the table
    warnings.filterwarnings("ignore", ".*has the same data as")  # the tiles are links to a few files
    print(f"{platform.platform()}, {os.cpu_count()} cores, {describe_vectors()}\n")
    print("| What | Measured | Target |\n|---|---|---|")
    with tempfile.TemporaryDirectory(dir=arguments.folder) as folder:
        bench = Bench(Path(folder), arguments.repeats)
        if "speed" in arguments.only:
            orange = arithmetic.measure(bench)
            whole_job.measure(bench, arithmetic.orange(arithmetic.Tile(bench.mosaic(2, 2))))
            gpu.measure(bench, orange)
        for part, measure in zip(
            PARTS[1:],
            (
                whole_job.start_up,
                large.many_tiles,
                large.exporting,
                scheduling.measure,
                days_work.measure,
                cleaning.measure,
            ),
            strict=True,
        ):
            if part in arguments.only:
                measure(bench)
    print(f"\nMissed: {'; '.join(bench.missed)}" if bench.missed else "\nEvery target was met.")


if __name__ == "__main__":
    main()
