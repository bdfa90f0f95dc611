"""How quickly `hyperftir view` answers in Chromium, on 40 full tiles and on a whole slide, with a class map on top.

The whole slide has 160 x 140 tiles, whose files are hard links to four. So they come from the page cache.
"""

import os
import shutil
import statistics
import subprocess
import sys
import time
from importlib import import_module
from pathlib import Path

import numpy as np
import xarray as xr
import zarr
from harness import Bench, hyperftir
from playwright.sync_api import Page, sync_playwright
from tables import ROOT

from hyperftir import view
from hyperftir._model.grid import tile_name
from hyperftir._model.results import class_map
from hyperftir._store.manifest import read_manifest, write_manifest
from hyperftir._store.shard import shard_path

sys.path.append(str(ROOT / "tests"))
EXPOSE_MODULES = import_module("browsing").EXPOSE_MODULES
# The time of the frame that shows the first picture. A driver that polled would take the cores from what it is timing.
_WHEN_SHOWN = """
window.whenShown = new Promise((resolve) => addEventListener("DOMContentLoaded", async () => {
    const { squares } = await import("squares.js");
    do await new Promise(requestAnimationFrame);
    while (!squares.layer || !squares.inView().length || squares.blank().length);
    resolve(Date.now() / 1000);
}));
"""
# Milliseconds until every square in view has a picture, until all are sharp, and until the classes over them are too
_TIMED = """async (action) => {
    const started = performance.now(), times = [];
    await eval(action);
    const isDrawn = () => !state.wanted && squares.inView().length && !squares.blank().length;
    for (const test of [isDrawn, () => !squares.unfinished().length, () => !squaresOver.unfinished().length]) {
        while (!test()) await new Promise((resolve) => setTimeout(resolve, 2));
        times.push(performance.now() - started);
    }
    return times;
}"""
_CLICKED = "(button) => { const started = performance.now(); button.click(); return performance.now() - started }"
_SPECTRUM = """async (box) => {
    const started = performance.now();
    choosePlace(box);
    while (places.chosen.done < 1) await new Promise((resolve) => setTimeout(resolve, 1));
    return performance.now() - started;
}"""


def whole_slide(bench: Bench) -> Path:
    header, store = bench.mosaic(160, 140), bench.fresh("slide.zarr")
    for tile in sorted(header.parent.glob("*.drd"))[4:]:
        tile.unlink()
    hyperftir("convert", header, "-o", store, "--step", "kmeans")
    labels = zarr.open_array(store / "labels", mode="r+")
    labels[...] = np.tile(labels[:128, :128], (140, 160))
    manifest = read_manifest(store)
    made = list(manifest.shards)
    tiles = dict(manifest.tiles)
    for number in range(160 * 140):
        place, like = divmod(number, 160), made[number % 3]
        if place not in made:
            shard_path(store, "absorbance", place).parent.mkdir(exist_ok=True)
            os.link(shard_path(store, "absorbance", like), shard_path(store, "absorbance", place))
            tiles[tile_name(place)] = tiles[tile_name(like)]
    shutil.rmtree(store / "manifest")
    write_manifest(store, "absorbance", tiles, manifest.notes)
    return store


def seconds_to_a_picture(page: Page, url: str) -> float:
    page.add_init_script(_WHEN_SHOWN)
    started = time.time()
    page.goto(url)
    return page.evaluate("whenShown") - started


def show_times(bench: Bench, page: Page, what: str, store: str, actions: list[str]) -> None:
    first, sharp, classes = zip(*(page.evaluate(_TIMED, action) for action in actions), strict=True)
    bench.show(f"{what}: the first picture", statistics.median(first), "ms", store, at_most=300)
    bench.show(f"{what}: the sharp one", statistics.median(sharp), "ms", store)
    if "zoom" in what:
        bench.show(f"{what}: the sharp classes over it", statistics.median(classes), "ms", store)


def measure_one(bench: Bench, page: Page, name: str, store: Path) -> None:
    started = time.perf_counter()
    with subprocess.Popen(
        [sys.executable, "-m", "hyperftir", "view", store, "--no-browser"], stdout=subprocess.PIPE, text=True
    ) as server:
        try:
            url = server.stdout.readline().strip() + "#layer=1655&over=labels"
            seconds = time.perf_counter() - started + seconds_to_a_picture(page, url)
            bench.show("From the command to a picture of the whole image", seconds, "s", name, at_most=3)
            page.evaluate(EXPOSE_MODULES)
            assert page.evaluate("squares.sample().length")
            page.wait_for_function("() => squaresOver.inView().length && !squaresOver.blank().length", polling=5)
            bench.show("Until the classes lie over all of it", time.perf_counter() - started, "s", name)
            while page.evaluate("source.status()")["built"] < 1:
                time.sleep(0.05)
            bench.show("Until the coarsest level is gathered", time.perf_counter() - started, "s", name)
            show_times(bench, page, "A new band", name, [f"showLayer('{at}')" for at in range(1000, 3000, 400)])
            show_times(bench, page, "A new area", name, [f"showLayer('{at}:{at + 100}')" for at in (1100, 1600, 2850)])
            page.evaluate(_TIMED, "showLayer('1655')")
            zooms = range(round(page.evaluate("map.getZoom()")) + 1, 3)
            spots = [
                f"map.setView([height * {0.3 + 0.05 * n}, width / 2], {zoom}, {{animate: false}})"
                for n, zoom in enumerate(zooms)
            ]
            show_times(bench, page, "A new zoom", name, spots)
            times = [page.evaluate(_SPECTRUM, [100 * n, 60 * n, 1, 1]) for n in range(10)]
            bench.show("The slowest of ten spectra", max(times), "ms", name, at_most=150)
            page.evaluate(_TIMED, "map.setView([height / 2, width / 2], 0, {animate: false})")
            for step in range(60):
                move = f"map.panBy([{(-200, 200)[(step + 2) // 4 % 2]}, 0], {{animate: false}})"
                page.evaluate(f"{move}; void showLayer('{1000 + 20 * step}')")
            bench.show("A picture after 60 quick moves", page.evaluate(_TIMED, "")[0], "ms", name, at_most=300)
            status = Path(f"/proc/{server.pid}/status").read_text(encoding="ascii")
            bench.show(
                "The server's peak memory",
                int(status.split("VmHWM:")[1].split()[0]) / 1024,
                "MiB",
                name,
                at_most=500,
            )
        finally:
            server.terminate()


def measure_a_table(bench: Bench, page: Page) -> None:
    """50,000 particles on as many pixels as 40 tiles have."""
    classes = np.full((750, 900), -1, np.int16)
    classes[::3, :600:3] = np.random.default_rng(0).integers(0, 2, (250, 200))
    with view(xr.Dataset({"kinds": (("y", "x"), classes, class_map("kinds", ["a", "b"]).attrs)})) as viewer:
        page.goto(viewer.url)
        page.get_by_role("tab", name="Table").click()
        started = time.perf_counter()
        page.select_option("#split", "objects")
        page.get_by_text("50,000 objects").wait_for()
        bench.show("A table of 50,000 particles: making it", time.perf_counter() - started, "s", "40 full tiles")
        headers = page.get_by_role("columnheader").all()
        bench.show("Its slowest sorting", max(each.evaluate(_CLICKED) for each in headers), "ms", "40 full tiles")


def measure(bench: Bench) -> None:
    bench.begin("viewer")
    bench.convert(bench.mosaic(8, 5), "--step", "kmeans")
    stores = {"40 full tiles": bench.folder / "out.zarr", "The whole slide": whole_slide(bench)}
    with sync_playwright() as playwright:
        browser = playwright.chromium.launch(executable_path=shutil.which("chromium"))
        for name, store in stores.items():
            measure_one(bench, browser.new_page(viewport={"width": 1400, "height": 900}), name, store)
        measure_a_table(bench, browser.new_page())
