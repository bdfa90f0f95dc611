"""Peak memory at a whole slide's geometry: 160 x 140 tiles, of which four are there. Prints a Markdown table."""

import sys
import tempfile
from pathlib import Path

from harness import Bench, hyperftir

_COMMANDS = [
    "export {store} {folder}/narrow.nc --band 1600:1700",
    "export {store} {folder}/wide.ome.tif --band 950:3900",
    "report {store}",
    "convert {store} -o {folder}/binned.zarr --bin 600",
]


def measure(bench: Bench) -> None:
    header = bench.mosaic(160, 140)
    for number, tile in enumerate(sorted(header.parent.glob("*.drd"))):
        if number not in (0, 1, 11_300, 22_399):
            tile.unlink()
    bench.show("`convert`: peak memory", bench.convert(header).mebibytes, "MiB")
    for command in _COMMANDS:
        words = [word.format(store=bench.folder / "out.zarr", folder=bench.folder) for word in command.split()]
        run = hyperftir(*words)
        name = " ".join(word for word in command.split() if "{" not in word and word != "-o")
        bench.show(f"`{name}`: peak memory, in {run.seconds:.0f} s", run.mebibytes, "MiB", at_most=600)


if __name__ == "__main__":
    with tempfile.TemporaryDirectory(dir=sys.argv[1] if sys.argv[1:] else None) as name:
        measure(Bench(Path(name), 1))
