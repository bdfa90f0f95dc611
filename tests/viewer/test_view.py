"""`view`, in a real browser and as a server."""

import gc
import json
import os
import re
import shutil
import signal
import subprocess
import sys
import threading
import warnings
from pathlib import Path
from urllib.parse import urlsplit

import numpy as np
import pytest
import xarray as xr
from playwright.sync_api import expect

import hyperftir
from browsing import assert_colours, colours_of, on_screen, saved, settle, values_of
from helpers import contents, get, posix_only, wait_for
from hyperftir import band_map, convert, open_spectra
from hyperftir._export.colours import NO_DATA, distinct_colours
from hyperftir._export.maps import without_any_spectra
from hyperftir._formats.opening import open_cube
from hyperftir._viewer import levels as stack
from hyperftir._viewer import slide as slide_module
from hyperftir._viewer.slide import Slide
from hyperftir.simulate import Mosaic


@pytest.fixture(scope="module")
def wide(tmp_path_factory):
    """A store of 700 x 1100 pixels as xarray writes it, and as we do, with an overview."""
    folder = tmp_path_factory.mktemp("wide")
    values = np.random.default_rng(0).random((7, 700, 1100), np.float32) + np.linspace(1, 2, 1100, dtype=np.float32)
    values[:, 128:256, 256:384] = np.nan
    coords = {"wavenumber": np.linspace(1600, 1720, 7), "y": 5.5 * np.arange(700), "x": 5.5 * np.arange(1100)}
    cube = xr.DataArray(values, coords, name="absorbance")
    cube.chunk(y=128, x=128).to_zarr(folder / "plain.zarr", consolidated=False)
    return cube, folder / "plain.zarr", convert(folder / "plain.zarr", folder / "ours.zarr")


def binned(image, n):
    return image.coarsen(y=n, x=n, boundary="pad").mean().values


def test_bands_areas_ratios_and_maps_on_the_screen(screen, serve, mosaic, tmp_path):
    store = convert(mosaic, tmp_path / "a.zarr", steps=[{"step": "mask_pixels"}, {"step": "kmeans", "clusters": 3}])
    cube, before = open_spectra(store).load(), contents(store)
    page = screen(serve(store))
    np.testing.assert_array_equal(colours_of(page, (16, 24)), np.vstack([distinct_colours(3), NO_DATA])[cube.labels])
    assert page.locator("#legend .name").all_inner_texts() == ["cluster 0", "cluster 1", "cluster 2"]
    for spec in ("1655", "1600:1700", "1720:1760/1600:1700"):
        np.testing.assert_allclose(values_of(page, spec), band_map(cube, spec), rtol=1e-5, atol=1e-5)
        assert_colours(page, band_map(cube, spec).values)
    page.select_option("#maps", "centreburst")
    for end, limit in {"low": "0,5", "high": "1.25"}.items():
        page.fill(f"#{end}", limit)
        page.press(f"#{end}", "Tab")
    assert page.evaluate("state.shownLimits") == [0.5, 1.25]
    assert_colours(page, cube.centreburst.values)
    page.mouse.move(*on_screen(page, 9, 4))
    place, value = page.inner_text("#readout").split(": ")
    assert place == "x 9, y 4 (836 µm, 396 µm)" and float(value) == pytest.approx(
        float(cube.centreburst[4, 9]), rel=1e-4
    )
    pixel = on_screen(page, 1, 0)[0] - on_screen(page, 0, 0)[0]
    assert page.inner_text("#scale-bar") == "500 µm"
    assert page.locator("#scale-bar").bounding_box()["width"] == pytest.approx(500 / 88 * pixel, abs=1)
    page.fill("#opacity", "50")
    page.wait_for_function("() => document.querySelector('.overlay').naturalWidth > 0")
    assert contents(store) == before


@pytest.mark.slow
def test_from_the_whole_to_single_pixels_with_pins_a_box_and_a_bookmark(screen, serve, wide, tmp_path):
    cube, _, store = wide
    url = serve(store)
    page = screen(url, viewport={"width": 420, "height": 800})
    np.testing.assert_allclose(values_of(page, "1640"), binned(cube[2], 4), rtol=1e-6)
    assert page.evaluate("document.documentElement.scrollWidth") <= 420
    page = screen(f"{url}#layer=1640&at=900,500,3")
    page.mouse.move(*on_screen(page, 900, 500))
    page.mouse.wheel(0, -60)
    page.wait_for_function("() => map.getZoom() > 3.2")
    assert_colours(page, cube.values[2, 495:505, 895:905], (895, 495))
    for x, y in ((897, 498), (903, 501)):
        page.mouse.click(*on_screen(page, x, y))
        page.click("#pin")
    page.keyboard.down("Shift")
    page.mouse.move(*on_screen(page, 904, 503))
    page.mouse.down()
    page.mouse.move(*on_screen(page, 894, 496), steps=3)
    page.mouse.up()
    page.keyboard.up("Shift")
    expect(page.locator("#region")).to_have_text("--region 894 496 11 8")
    box = open_spectra(convert(store, tmp_path / "cut.zarr", region=(894, 496, 11, 8))).absorbance.mean(["y", "x"])
    table = saved(page)
    np.testing.assert_array_equal(table[:, :3].T.astype("f4"), [cube.wavenumber, cube[:, 498, 897], cube[:, 501, 903]])
    np.testing.assert_allclose(table[:, 3], box, rtol=1e-6)
    assert page.locator("#spectrum .trace").count() == 3
    page.wait_for_url("**/*box=894,496,11,8*")
    again = screen(page.url)
    assert on_screen(again, 900, 500) == pytest.approx(on_screen(page, 900, 500), abs=1.5)
    np.testing.assert_array_equal(saved(again), table)


@pytest.mark.slow
@pytest.mark.parametrize(("moment", "most"), [(60, 3), (0, 4)], ids=["a quick disk", "a slow one"])
def test_quick_dragging_never_has_more_than_a_few_requests_under_way(screen, serve, wide, monkeypatch, moment, most):
    monkeypatch.setattr(slide_module, "_MOMENT", moment)
    page = screen(f"{serve(wide[2])}#at=500,300,0")
    page.evaluate("""() => {
        const { squares } = source;
        window.most = 0;
        let open = 0;
        source.squares = async (...given) => {
            most = Math.max(most, ++open);
            await new Promise((resolve) => setTimeout(resolve, 30));
            return squares(...given).finally(() => open--);
        };
    }""")
    for step in range(40):
        page.evaluate(f"map.panBy([{300 * (-1) ** step}, 0], {{animate: false}}); showLayer('{1600 + step}')")
    settle(page)
    assert page.evaluate("most") == most and page.evaluate("state.layer") == "1639"


@pytest.mark.slow
def test_rough_squares_come_small_in_one_request_and_a_jump_keeps_those_in_view(screen, serve, wide):
    cube, _, store = wide
    page = screen(f"{serve(store)}#layer=1600&at=500,300,0")
    first, replies = "(await source.squares('1700', 1, [[1, 0]]))[0]", []
    done, values = page.evaluate(f"async () => [{first}].flatMap((it) => [it.done, [...it.values]])")
    expected = binned(cube[5], 4)[:64, 64:128].repeat(4, axis=0).repeat(4, axis=1)
    assert done == 0.5
    np.testing.assert_allclose(np.array(values, float).reshape(256, 256), expected, rtol=1e-6)
    page.on("response", lambda reply: "squares?layer=1680&n=1&" in reply.url and replies.append(reply))
    page.evaluate("showLayer('1680')")
    settle(page)
    assert replies[0].url.count("+") + 1 == page.evaluate("squares.inView().length") > 4
    assert max(map(int, replies[0].headers["sizes"].split(","))) == 64 * 64
    assert page.evaluate("map.setView([310, 480], 2, {animate: false}), squares.unfinished().length") == 0
    assert_colours(page, cube.values[4, 305:315, 475:485], (475, 305))


def test_a_request_for_squares_ends_with_its_moment_or_before_a_fault(wide, tmp_path, monkeypatch):
    slide = Slide(open_cube(wide[2]), tmp_path)
    monkeypatch.setattr(slide_module, "_MOMENT", 60)
    assert [each.done for each in slide.squares("1660", 1, [(0, 0), (1, 0), (9, 9), (2, 0)])] == [0.5, 0.5]
    with pytest.raises(hyperftir.HyperftirError, match="not part of the image"):
        slide.squares("1660", 1, [(9, 9), (2, 0)])
    monkeypatch.setattr(slide_module, "_MOMENT", -1)
    assert len(slide.squares("1660", 1, [(0, 0), (1, 0)])) == 1


@pytest.mark.slow
def test_junk_at_the_ends_does_not_flatten_the_spectrum(screen, serve):
    nu = np.arange(700.0, 3950, 2)
    noise = np.random.default_rng(0).normal(0, 1e-3 + 2 * ((nu < 850) | (nu > 3900)), (8, 8, len(nu)))
    page = screen(
        serve(
            xr.DataArray(0.5 * np.exp(-(((nu - 1655) / 30) ** 2)) + noise, {"wavenumber": nu}, ("y", "x", "wavenumber"))
        )
    )
    heights = np.array([point.split(",") for point in page.get_attribute("#spectrum .trace", "points").split()], float)[
        :, 1
    ]
    assert np.ptp(heights[(nu > 1500) & (nu < 1800)]) > 0.8 * np.ptp(heights)


@pytest.mark.slow
def test_damaged_tiles_are_drawn_as_damaged(screen, serve, clean_store, tmp_path):
    store = shutil.copytree(clean_store, tmp_path / "a.zarr")
    (store / "absorbance/c/0/0/0").unlink()
    with (store / "absorbance/c/0/1/2").open("r+b") as file:
        file.seek(500)
        file.write(b"rot")
    page = screen(serve(store))
    expect(page.locator(".damaged")).to_have_count(2)
    expected = band_map(clean_store, 1655).values
    expected[:8, :8] = expected[8:, 16:] = np.nan
    np.testing.assert_allclose(values_of(page, "1655"), expected, atol=1e-6)
    corners = sorted((box["x"], box["y"]) for box in (mark.bounding_box() for mark in page.locator(".damaged").all()))
    np.testing.assert_allclose(corners, [on_screen(page, -0.5, -0.5), on_screen(page, 15.5, 7.5)], atol=2)


def test_names_stay_text(screen, serve, clean_store):
    markup = "</script><img id=made src=x> $data"
    cube = open_spectra(clean_store).load()
    cube["kinds"] = (
        (cube.zpd > 0)
        .astype("int8")
        .drop_attrs()
        .assign_attrs(long_name=markup, flag_values=[0, 1], flag_meanings="<img/id=made> b")
    )
    cube.absorbance.attrs["long_name"] = markup
    page = screen(serve(cube) + "#layer=map:kinds")
    assert page.inner_text("#band") == page.title() == markup and not page.locator("#made").count()
    assert page.locator("#legend .name").first.inner_text() == "<img/id=made>"


def finished(ask, *arguments):
    while (answer := ask(*arguments)).done < 1:
        pass
    return answer.values


@pytest.mark.parametrize("kind", ["ours", "plain", "rounded", "compact", "lazy", "many tiles"])
@pytest.mark.slow
def test_every_level_of_every_kind_of_store_before_and_after_the_overview_is_built(kind, wide, tmp_path, monkeypatch):
    monkeypatch.setattr(slide_module, "_QUIET", 0)
    cube, plain, store = wide
    if kind in ("rounded", "compact"):
        if kind == "compact":
            store = tmp_path / "more bands.zarr"
            cube[:, :300, :600].interp(wavenumber=np.linspace(1600, 1720, 37)).to_zarr(store, consolidated=False)
        options = {"tolerance": 1e-6} if kind == "rounded" else {"denoise": True, "compact": True, "components": 7}
        with warnings.catch_warnings(action="ignore"):
            store = convert(store, tmp_path / "a.zarr", **options)
        cube = open_spectra(store).absorbance.load()
    if kind == "many tiles":
        monkeypatch.setattr(stack, "_MANY_TILES", 1)
        monkeypatch.setattr(stack, "_LEVELS", (4, 16))
    source = {"plain": plain, "lazy": cube[::-1].chunk(x=300)}.get(kind, store)
    for is_built in (False, True):
        slide = Slide(open_cube(source), tmp_path)
        if is_built:
            slide.build(threading.Event())
            assert not slide.problem and (kind in ("ours", "rounded") or any((tmp_path / "cube").iterdir()))
        for n, column in ((1, 1), (2, 1), (4, 0), (8, 0), (32, 0)):
            expected = binned(cube.sel(wavenumber=1660, method="nearest"), n)[:256, 256 * column :][:, :256]
            found = finished(slide.square, "1660", n, column, 0)[: expected.shape[0], : expected.shape[1]]
            # A last bin that is not full is the mean of finer bins, which need not be equally full.
            np.testing.assert_allclose(found[:-1, :-1], expected[:-1, :-1], atol=3e-6)
            np.testing.assert_allclose(found, expected, atol=0.05)
        np.testing.assert_allclose(
            finished(slide.spectrum, (200, 100, 300, 90)),
            cube[:, 100:190, 200:500].astype(float).mean(["y", "x"]),
            atol=3e-6,
        )


@pytest.mark.parametrize("side", [5, 12])
def test_a_store_whose_tiles_end_within_a_bin_is_drawn_rightly(side, tmp_path):
    header = Mosaic(tiles=(3, 2), tile_size=side, points=311, drift=0).write(tmp_path)
    store = convert(header, tmp_path / "a.zarr")
    band = open_spectra(store).absorbance.sel(wavenumber=1655, method="nearest").load()
    slide = Slide(open_cube(store), tmp_path)
    for n in (2, 8):
        expected = binned(band, n)
        found = finished(slide.square, str(band.wavenumber.item()), n, 0, 0)
        np.testing.assert_allclose(found[: expected.shape[0], : expected.shape[1]], expected, atol=3e-6)


def test_a_sketch_covers_the_tiles_with_data_and_no_others(tmp_path, monkeypatch):
    header = Mosaic(tiles=(4, 2), tile_size=16, points=311, drift=0).write(tmp_path)
    header.with_name("tissue_0001_0001.drd").unlink()
    with warnings.catch_warnings(action="ignore"):
        store = convert(header, tmp_path / "a.zarr")
    monkeypatch.setattr(stack, "_MANY_TILES", 1)
    monkeypatch.setattr(stack, "_LEAST_SKETCHED", 32)
    monkeypatch.setattr(slide_module, "_MOMENT", 60)
    sketch = Slide(open_cube(store), tmp_path).square("1660", 2, 0, 0)
    has_data = np.isfinite(open_spectra(store).absorbance.values[0, ::2, ::2])
    assert sketch.done == 0.5 and not has_data.all()
    np.testing.assert_array_equal(np.isfinite(sketch.values[:16, :32]), has_data)
    assert len(np.unique(sketch.values[np.isfinite(sketch.values)])) == 2


def test_odd_stores_open(serve, mosaic, tmp_path):
    complex_spectra = convert(mosaic, tmp_path / "a.zarr", quantity="single-beam", phase="none")
    status, body = get(serve(complex_spectra), "spectrum?box=3,2,1,1")
    np.testing.assert_allclose(
        np.frombuffer(body, "<f4"), abs(open_spectra(complex_spectra).single_beam[:, 2, 3]), rtol=1e-6
    )
    one = xr.DataArray([1.0, np.inf, 3.0], {"wavenumber": [1, 2, 3]})
    for cube in (complex_spectra, one, one * np.nan):
        assert get(serve(cube))[0] == status == 200


def test_the_server_gives_nothing_without_its_token_and_host(serve, clean_store):
    url = serve(clean_store)
    token = urlsplit(url).path
    assert get(url, Host="localhost:9000")[0] == 200  # through a tunnel
    for name in ("/", "/status", token[:-2] + "/", token[:-2], "/" + "x" * 24 + "/status"):
        assert get(url, name) == (403, b"Forbidden")
    for host in ("example.org", "127.0.0.1.example.org", "localhost@example.org", ""):
        assert get(url, Host=host)[0] == 403
    for name in ("zarr.json", "../zarr.json", "%2e%2e/zarr.json", "absorbance/c/0/0/0"):
        assert get(url, name)[0] == 404
    for query in ("n=1&at=0", "n=3&at=0,0", "n=1&at=9,0", "n=-1&at=0,0", "n=1048576&at=0,0", "n=1", "n=1&at=0,0+x"):
        assert get(url, f"squares?layer=1655&{query}")[0] == 400
    assert get(url, "spectrum?box=0,0,999999999,1")[0] == get(url, "squares?layer=map:../x&n=1&at=0,0")[0] == 400
    assert get(url, "layer?layer=" + "1" * 3000)[0] == 414 and get(url, "status", "PUT")[0] == 405
    assert get(url, "status", **{"Content-Length": "9999999999"})[0] == 413


def test_a_store_that_is_replaced_is_not_mixed_with_the_old_one(serve, mosaic, tmp_path):
    url = serve(convert(mosaic, tmp_path / "a.zarr"))
    convert(mosaic, tmp_path / "a.zarr", quantity="transmittance", overwrite=True)
    status, body = get(url, "spectrum?box=0,0,1,1")
    assert status == 400 and b"was replaced" in body


def test_in_a_notebook_the_viewer_outlives_its_cells_result(clean_store):
    url = re.search(r'<iframe src="(.*?)"', hyperftir.view(open_spectra(clean_store).absorbance)._repr_html_())[1]
    gc.collect()
    wait_for(lambda: json.loads(get(url, "status")[1])["built"] == 1)


@posix_only
@pytest.mark.slow
def test_the_command_prints_its_address_and_leaves_nothing_behind(wide, tmp_path):
    command = [sys.executable, "-m", "hyperftir", "view", wide[1], "--no-browser"]
    with subprocess.Popen(
        command, stdout=subprocess.PIPE, text=True, env=os.environ | {"TMPDIR": str(tmp_path)}
    ) as server:
        try:
            url = server.stdout.readline().strip()
            assert url.startswith("http://127.0.0.1:")
            wait_for(lambda: json.loads(get(url, "status")[1])["built"] == 1)
            assert list(tmp_path.glob("*/cube/*"))
            with pytest.raises(hyperftir.HyperftirError, match="cannot be used"):
                hyperftir.view(wide[1], port=urlsplit(url).port)
        finally:
            server.send_signal(signal.SIGTERM)
    assert server.returncode == 0 and not list(tmp_path.iterdir())


@pytest.mark.skipif(sys.platform != "linux", reason="only Linux lets a signal be aimed at a thread")
def test_the_command_stops_whichever_thread_gets_the_signal(clean_store):
    command = [sys.executable, "-m", "hyperftir", "view", clean_store, "--no-browser"]
    with subprocess.Popen(command, stdout=subprocess.PIPE, text=True) as server:
        try:
            url = server.stdout.readline().strip()
            wait_for(lambda: json.loads(get(url, "status")[1])["built"] == 1)
            threads = {int(each.name) for each in Path(f"/proc/{server.pid}/task").iterdir()}
            os.kill(min(threads - {server.pid}), signal.SIGTERM)
            assert server.wait(10) == 0
        finally:
            server.kill()


def test_a_lazy_map_is_worked_out_only_where_it_is_looked_at(tmp_path):
    made = []

    def block(values, block_id=None):
        made.append(block_id)
        return values

    image = xr.DataArray(np.ones((1024, 1024), "f4"), dims=("y", "x"), name="lazy").chunk(128)
    image.data = image.data.map_blocks(block, meta=np.empty((0, 0), "f4"))
    slide = Slide(without_any_spectra(image), tmp_path)
    assert (finished(slide.square, "map:lazy", 1, 1, 0) == 1).all()
    assert sorted(made) == [(0, 2), (0, 3), (1, 2), (1, 3)]
