"""From raw files to two band maps, and to the viewer's first picture, on 40 full tiles that are distinct files.

It needs Linux, a local disk, and Chromium with Playwright.
"""

import os
import shutil
import statistics
import subprocess
import sys
import time
from collections import defaultdict
from collections.abc import Callable, Iterator
from contextlib import contextmanager
from functools import partial
from pathlib import Path

import arithmetic
import numpy as np
import xarray as xr
from harness import Bench, Process, best_time, forget, hyperftir, python, remember
from playwright.sync_api import Browser, Page, sync_playwright
from viewing import EXPOSE_MODULES, seconds_to_a_picture

from hyperftir import band_map, convert
from hyperftir._arrays import aligned
from hyperftir._steps.core.catalogue import parse_step
from hyperftir._system.folders import bytes_below

BANDS = {"amide": "1600:1700", "lipid": "1720:1760/1600:1700"}
STEPS = [f"--step=add_map band={band} name={name}" for name, band in BANDS.items()] + ["--step=drop_spectra"]
_OPENING = "import sys, xarray, hyperftir as h; cube = h.to_spectra(h.open_interferograms(sys.argv[1]))\n"
_LAZY = {
    "`band_map` of a lazy `to_spectra`": f"""
xarray.Dataset({{name: h.band_map(cube, band) for name, band in {BANDS}.items()}}).compute()
""",
    "`add_map` and `drop_spectra` on it": f"""
for name, band in {BANDS}.items():
    cube = h.add_map(cube, band, name)
h.drop_spectra(cube).compute()
""",
}
_FURTHER = 36
# Holds back every request that comes after the first picture, so that its bytes can be counted
_NO_SHARPENING = """
const plain = window.fetch, drawn = new Set();
window.fetch = async (url) => {
    const places = new URL(url, location).searchParams.get("at")?.split(" ") ?? [];
    if (places.some((place) => drawn.has(place)) || /^(spectrum|sample)/.test(url)) await new Promise(() => {});
    const response = await plain(url);
    response.headers.get("Done")?.split(",").forEach((done, i) => done >= 0.5 && drawn.add(places[i]));
    return response;
};
"""


def files_of(header: Path) -> list[Path]:
    return [path for path in sorted(header.parent.iterdir()) if path.suffix in (".drd", ".seq")]


def warmed(header: Path) -> Path:
    remember(files_of(header) * 2)
    return header


def cooled(header: Path) -> Path:
    forget(files_of(header))
    return header


def direct_read(header: Path) -> float:
    """The seconds in which the disk gives a tile, with no page cache and nothing else to do."""
    tiles = sorted(cooled(header).parent.glob("*.drd"))
    buffer = aligned((tiles[0].stat().st_size // 4096 * 4096,), np.uint8)
    buffer[...] = 0
    started = time.perf_counter()
    for path in tiles:
        descriptor = os.open(path, os.O_RDONLY | os.O_DIRECT)
        assert os.readv(descriptor, [buffer]) == len(buffer)
        os.close(descriptor)
    return (time.perf_counter() - started) / len(tiles)


@contextmanager
def viewer_of(header: Path, browser: Browser) -> Iterator[tuple[Page, str, Path]]:
    """An empty page, the address of a new viewer, and its process's folder in /proc."""
    command = [sys.executable, "-m", "hyperftir", "view", header, "--no-browser"]
    with (
        browser.new_context(viewport={"width": 1400, "height": 900}) as context,
        subprocess.Popen(command, stdout=subprocess.PIPE, stderr=subprocess.DEVNULL, text=True) as server,
    ):
        try:
            yield context.new_page(), server.stdout.readline(), Path(f"/proc/{server.pid}")
        finally:
            server.terminate()


def number_in(file: Path, key: str) -> int:
    return int(file.read_text(encoding="ascii").split(key)[1].split()[0])


def look(header: Path, browser: Browser, found: dict[str, list[float]], cache: str) -> None:
    with viewer_of(header, browser) as (page, url, process):
        started = time.perf_counter()
        found[f"first {cache}"].append(seconds_to_a_picture(page, url))
        page.evaluate(EXPOSE_MODULES)
        page.wait_for_function("() => !squares.unfinished().length", polling=50, timeout=600_000)
        found[f"exact {cache}"].append(time.perf_counter() - started)
        found[f"viewer's memory {cache}"].append(number_in(process / "status", "VmHWM:") / 1024)


def share_read(header: Path, browser: Browser) -> float:
    """All that the server reads from the disk until the first picture, its background too, as a share of the tiles."""
    with viewer_of(cooled(header), browser) as (page, url, process):
        page.add_init_script(_NO_SHARPENING)
        seconds_to_a_picture(page, url)
        return number_in(process / "io", "read_bytes:") / sum(it.stat().st_size for it in header.parent.glob("*.drd"))


def measure(bench: Bench) -> None:
    few, many = bench.distinct_mosaic(2, 2), bench.distinct_mosaic(8, 5)
    orange = arithmetic.orange(arithmetic.Tile(few))
    found: dict[str, list[float]] = defaultdict(list)

    def note(name: str, run: Process) -> None:
        found[name].append(run.seconds)
        found[f"memory of {name}"].append(run.mebibytes)

    def maps(header: Path) -> Process:
        return hyperftir("convert", header, "-o", bench.fresh("maps.zarr"), *STEPS)

    def further_tile(prepared: Callable[[Path], Path]) -> float:
        """Timed in this process, as a start-up varies by more than ten tiles take."""
        steps = [parse_step(step.removeprefix("--step=")) for step in STEPS]
        jobs = (partial(convert, prepared(it), bench.fresh("maps.zarr"), steps=steps) for it in (few, many, few))
        before, long, after = (best_time(job, 1) for job in jobs)
        # The first job may pay for memory that is new to the machine, which would make the further tiles seem cheap.
        return (long - min(before, after)) / _FURTHER

    further_tile(warmed)  # loads the kernel
    for _ in range(3 * bench.repeats):
        found["orange"].append(best_time(orange, 1))
        found["warm"].append(further_tile(warmed))
        found["cold"].append(further_tile(cooled))
        found["direct"].append(direct_read(many))
    with sync_playwright() as playwright:
        browser = playwright.chromium.launch(executable_path=shutil.which("chromium"))
        for _ in range(bench.repeats):
            for cache, prepared in (("warm", warmed), ("cold", cooled)):
                for name, header in (("few", few), ("many", many)):
                    note(f"maps {name} {cache}", maps(prepared(header)))
                look(prepared(many), browser, found, cache)
            for name, code in _LAZY.items():
                note(name, python("-c", _OPENING + code, warmed(many)))
            for name, header in (("few", few), ("many", many)):
                os.sync()
                note(f"cube {name}", bench.convert(warmed(header)))
        share = share_read(many, browser)
    stored = xr.open_zarr(bench.folder / "maps.zarr")
    for name, band in BANDS.items():
        np.testing.assert_array_equal(stored[name], band_map(bench.folder / "out.zarr", band))
    size = bytes_below(bench.folder / "maps.zarr") / bytes_below(bench.folder / "out.zarr")
    bench.fresh()
    note("maps of 400", maps(bench.mosaic(20, 20)))
    print({name: np.round(values, 3).tolist() for name, values in found.items()})
    show(bench, found, size, share)


def show(bench: Bench, found: dict[str, list[float]], size: float, share: float) -> None:
    best = {name: min(values) for name, values in found.items()}
    # Each ratio is taken within a round, as a shared machine's speed wanders.
    orange, warm, cold, direct = (np.array(found[name]) for name in ("orange", "warm", "cold", "direct"))
    bench.begin("two maps", "From raw files to two band maps")
    bench.show("Orange's arithmetic for a tile, on one core", 1e3 * np.median(orange), "ms")
    bench.show("Each further tile, from the page cache", 1e3 * np.median(warm), "ms")
    bench.show("The same, as fast as Orange", np.median(orange / warm), "×", at_least=50)
    bench.show("Each further tile, from the disk", 1e3 * np.median(cold), "ms")
    bench.show("A direct read of a tile, and nothing else", 1e3 * np.median(direct), "ms")
    against = np.median(cold / np.maximum(warm, direct))
    bench.show("From the disk, against the longer of those two", against, "×", at_most=1.5)
    bench.show("The whole process for 40 tiles, from the page cache", best["maps many warm"], "s")
    bench.show("The store, as a share of the cube's", 100 * size, "%", at_most=1)
    for name in _LAZY:
        bench.show(f"{name}, as a process, against the command", best[name] / best["maps many warm"], "×", at_most=1.5)
    memories = {"4 tiles": "maps few warm", "40 tiles": "maps many warm", "400 tiles, which are links": "maps of 400"}
    memories |= {"40 tiles from the disk": "maps many cold", "the lazy steps": list(_LAZY)[1]}
    for row, name in memories.items():
        bench.show(f"Peak memory, {row}", max(found[f"memory of {name}"]), "MiB", at_most=1024)

    converting = (best["cube many"] - best["cube few"]) * 40 / _FURTHER
    bench.begin("raw viewer", "`view` on the raw files")
    for cache, column in (("warm", "From the page cache"), ("cold", "From the disk")):
        first = statistics.median(found[f"first {cache}"])
        bench.show("From the address to a preview of the whole", first, "s", column)
        if cache == "warm":
            bench.show("The same, against `convert` less its start-up", first / converting, "×", column, at_most=0.25)
        else:
            bench.show(
                "Read by then, with the background, as a share of the tiles", 100 * share, "%", column, at_most=10
            )
        bench.show("Until all of it is exact", statistics.median(found[f"exact {cache}"]), "s", column)
        bench.show("The server's peak memory", max(found[f"viewer's memory {cache}"]), "MiB", column, at_most=1024)
