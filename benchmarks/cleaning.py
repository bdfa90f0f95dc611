"""What gas removal, binning and denoising cost, as whole processes and in times of a plain `convert`."""

from harness import Bench, Process

_STEPS = {
    (): 0,
    ("--remove-gases",): 1.3,
    ("--bin", "2"): 0,
    ("--denoise",): 0,
    ("--remove-gases", "--denoise", "--compact"): 0,
}


def measure(bench: Bench) -> None:
    for grid in ((2, 2), (8, 5)):
        runs: dict[tuple[str, ...], list[Process]] = {options: [] for options in _STEPS}
        sizes, tiles = {}, f"{grid[0] * grid[1]} tiles"
        for _ in range(bench.repeats):
            for options, found in runs.items():
                found.append(bench.convert(bench.mosaic(*grid), *options))
                sizes[options] = sum(path.stat().st_size for path in (bench.folder / "out.zarr").rglob("*"))
        plain = min(run.seconds for run in runs.pop(()))
        bench.show(f"`convert`, {tiles}", plain, "s")
        for options, found in runs.items():
            name = f"`{' '.join(options)}`, {tiles}"
            bench.show(name, min(run.seconds for run in found) / plain, "x", at_most=_STEPS[options])
            bench.show(f"{name}: peak memory", max(run.mebibytes for run in found), "MiB", at_most=1024)
        bench.show(f"A compact store, {tiles}", sizes[()] / sizes[options], "x smaller", at_least=30)
