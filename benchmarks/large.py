"""Large mosaics: thousands of tiles, reading a store, and exporting gigabytes."""

import shutil
from functools import partial
from pathlib import Path

import xarray as xr
import zarr
from harness import Bench, best_time, hyperftir

from hyperftir import convert, open_interferograms


def many_tiles(bench: Bench) -> None:
    def mosaic(side: int) -> Path:
        return bench.mosaic(side, side, side=8, points=311)

    header = mosaic(64)
    bench.show("Opening 64 x 64 small tiles", best_time(lambda: open_interferograms(header), 1), "s", at_most=2)
    # Timed within this process, as start-up wanders by more than 400 tiles take
    seconds = {
        side: min(best_time(partial(convert, mosaic(side), bench.fresh()), 1) for _ in range(1 + bench.repeats))
        for side in (2, 20, 64)
    }
    # A job's fixed cost is taken off, or it would flatter the larger mosaic.
    per_tile = {side: (seconds[side] - seconds[2]) / (side**2 - 4) for side in (20, 64)}
    bench.show("Time per further tile, 4,096 tiles", per_tile[64] / per_tile[20], "x 400 tiles", at_most=1.3)
    few, many = (bench.convert(mosaic(side)).mebibytes for side in (20, 64))
    bench.show("Peak memory, 4,096 tiles", many / few, "x 400 tiles", at_most=1.3)
    bench.show("Files in a store of 4,096 tiles", sum(p.is_file() for p in (bench.folder / "out.zarr").rglob("*")), "")


def reading(bench: Bench, store: Path) -> None:
    cube = xr.open_zarr(store).absorbance
    band, pixel = (
        best_time(lambda at=at: cube.isel(at).values, 3) for at in ({"wavenumber": 391}, {"y": 200, "x": 300})
    )
    bench.show("One band's image from 40 tiles, through xarray", 1e3 * band, "ms")
    bench.show("One pixel's spectrum, through xarray", 1e3 * pixel, "ms")
    array = zarr.open_array(store / "absorbance")
    tile = best_time(lambda: array[:, :128, :128], 3)
    bench.show("One band's image", band / (40 * tile), "x reading the cube")
    bench.show("One pixel's spectrum", pixel / tile, "x reading its tile")


def exporting(bench: Bench) -> None:
    bench.convert(bench.mosaic(8, 5))
    store = bench.folder / "out.zarr"
    reading(bench, store)
    for extension in (".ome.tif", ".ome.zarr", ".hdr", ".mat", ".nc", ".csv", ".html"):
        output = bench.fresh("exports") / f"out{extension}"
        # A .mat array holds 2 GiB at most.
        part = ("--range", 900, 2450) if extension == ".mat" else ()
        run = (
            hyperftir("report", store, "-o", output)
            if extension == ".html"
            else hyperftir("export", store, output, *part)
        )
        size = "2.1 GB" if part else "4.1 GB"
        bench.show(f"{size} to {extension} in {run.seconds:.0f} s: peak memory", run.mebibytes, "MiB", at_most=1024)
    bench.show("Size of that report", output.stat().st_size / 1e6, "MB", at_most=10)
    shutil.rmtree(output.parent)
