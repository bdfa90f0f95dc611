"""What the viewer shows over and beside its image: layers, colours, the legend, spectra and the overview."""

import gc
import io
import shutil
import weakref
from contextlib import closing

import numpy as np
import pytest
import xarray as xr
from matplotlib import colormaps
from PIL import Image
from playwright.sync_api import expect
from scipy.signal import savgol_filter

import hyperftir
from browsing import (
    colours_of,
    downloaded,
    give_file,
    heights_of,
    on_screen,
    open_tab,
    saved,
    settle,
    values_of,
)
from helpers import SMALL, cli, named, wait_for
from hyperftir import band_map, convert, open_spectra
from hyperftir._export.colours import NO_DATA, distinct_colours
from hyperftir._formats.opening import open_cube
from hyperftir._jobs.cubes import Making
from hyperftir._viewer.shelf import Shelf
from hyperftir._viewer.slide import Slide
from hyperftir.simulate import Mosaic
from made_up import NU, as_jcamp, band, protein


@pytest.fixture(scope="module")
def clustered(clean_store, tmp_path_factory):
    steps = [{"step": "pca", "components": 4}, {"step": "kmeans", "clusters": 3}]
    store = convert(clean_store, tmp_path_factory.mktemp("clustered") / "a.zarr", steps=steps)
    return store, open_spectra(store).load()


def in_colours(images, limits):
    low, high = np.reshape(limits, (3, 2)).T
    return 255 * ((np.dstack(images) - low) / (high - low)).clip(0, 1)


@pytest.mark.parametrize("size", [(1366, 650), pytest.param((1920, 1080), marks=pytest.mark.slow)])
def test_the_image_fills_the_window_and_the_page_opens_on_a_particle(screen, serve, matched, size):
    page = screen(serve(matched), viewport=dict(zip(("width", "height"), size, strict=True)))
    frame = page.locator("#frame").bounding_box()
    assert frame["width"] > 0.7 * size[0] and frame["height"] > size[1] - 105
    assert page.evaluate("[document.documentElement.scrollWidth, document.documentElement.scrollHeight]") == [*size]
    x, y, *_ = page.evaluate("places.chosen.box")
    kind = named(xr.open_zarr(matched).match)[y, x]
    assert page.input_value("#maps") == "match" and kind
    expect(page.locator("#pins")).to_have_text(f"{kind}, scaled")
    page.click("#side")
    page.wait_for_function(f"() => map.getSize().x === {size[0]} && map.getBounds().pad(0.01).contains(whole)")


def test_it_opens_on_a_band_of_the_sample_and_not_on_noise_gas_or_a_saturated_one(tmp_path):
    rng = np.random.default_rng(0)
    nu = np.arange(700.0, 3950, 2)
    thickness, scattering, air = rng.random((3, 20, 20, 1))
    values = thickness * (0.3 * band(nu, 1655, 25) + 6 * band(nu, 2920, 20)) + air * band(nu, 2350, 20)
    values += scattering * (nu / 3950) ** 2 + rng.normal(0, 1e-3 + (nu < 850), values.shape)
    cube = xr.DataArray(values, {"wavenumber": nu}, ("y", "x", "wavenumber"), name="absorbance")
    for given in (cube, (100 * 10**-cube).rename("transmittance")):
        assert Slide(open_cube(given), tmp_path).about()["firstBand"] == pytest.approx(1655, abs=8)


def test_a_spectrum_of_the_sample_comes_first_though_the_centre_is_empty(screen, serve, clean_store):
    cube = open_spectra(clean_store).absorbance.load()
    cube[:, 4:12, 8:16] = np.nan
    page = screen(serve(cube))
    assert saved(page)[:, 1].max() > 0.3


def test_classes_lie_over_a_band_filled_or_as_outlines(screen, serve, clustered):
    store, cube = clustered
    page = screen(serve(store) + "#layer=1655")
    below = colours_of(page, (16, 24)).astype(float)
    page.select_option("#over", "labels")
    page.fill("#class-opacity", "25")
    np.testing.assert_allclose(
        colours_of(page, (16, 24)), 0.75 * below + 0.25 * distinct_colours(3)[cube.labels], atol=2
    )
    page.check("#outlines")
    np.testing.assert_allclose(colours_of(page, (16, 24)), below, atol=1)
    y, x = np.argwhere(np.diff(cube.labels, axis=1)[3:])[0] + [3, 0]
    border = np.round(on_screen(page, x + 0.5, y)).astype(int)
    shot = np.asarray(Image.open(io.BytesIO(page.screenshot())).convert("RGB"))
    across = shot[border[1], border[0] - 4 : border[0] + 5].tolist()
    assert all(colour in across for colour in distinct_colours(3)[cube.labels[y, x : x + 2]].tolist())
    page.mouse.move(*on_screen(page, x, y))
    expect(page.locator("#readout")).to_contain_text(f"cluster {cube.labels.item(y, x)}")
    page.wait_for_url("**/*over=labels&outlines=1*")


@pytest.mark.parametrize("source", ["live", "report"])
def test_the_legend_gives_shares_hides_classes_and_shows_their_spectra(screen, serve, clustered, source, tmp_path):
    _, cube = clustered
    cube = cube.drop_vars(["cluster_means", "cluster_pixels"])
    page = screen(serve(cube) if source == "live" else hyperftir.report(cube, tmp_path / "a.html").as_uri())
    shares = np.bincount(cube.labels.values.ravel()) / cube.labels.size
    expect(page.locator("#legend .share")).to_have_text([f"{share:.1%}" for share in shares])
    page.get_by_role("checkbox", name="cluster 1").uncheck()
    expected = np.array([distinct_colours(3)[0], NO_DATA, distinct_colours(3)[2]])[cube.labels]
    np.testing.assert_array_equal(colours_of(page, (16, 24)), expected)
    page.check("#class-spectra")
    expect(page.locator("#position")).to_have_text("mean of each class")
    means = cube.absorbance.groupby(cube.labels).mean().transpose("wavenumber", ...)
    np.testing.assert_allclose(saved(page)[:, 1:], means[:, [0, 2]], atol=1e-6)
    colours = page.eval_on_selector_all("#spectrum .trace", "all => all.map((it) => it.getAttribute('stroke'))")
    assert colours == ["rgb({},{},{})".format(*colour) for colour in distinct_colours(3)[::2]]


def test_three_maps_or_bands_are_one_picture_in_the_viewer_and_in_a_figure(screen, serve, clustered, tmp_path):
    store, cube = clustered
    page = screen(serve(store))
    page.select_option("#maps", label="three as colours")
    found = colours_of(page, (16, 24))
    np.testing.assert_allclose(found, in_colours(cube.pca_scores[:3], page.evaluate("state.shownLimits")), atol=1.5)
    page.get_by_label("Green", exact=True).fill("1600:1700")
    page.keyboard.press("Tab")
    settle(page)
    page.select_option("#channel", "green")
    page.fill("#high", "50")
    page.keyboard.press("Tab")
    images = cube.pca_scores[0], band_map(cube, "1600:1700"), cube.pca_scores[2]
    limits = page.evaluate("state.shownLimits")
    assert limits[3] == 50
    np.testing.assert_allclose(colours_of(page, (16, 24)), in_colours(images, limits), atol=1.5)


@pytest.mark.parametrize("rgb", [True, False])
def test_a_figure_takes_three_colours_and_limits(clustered, tmp_path, rgb):
    store, cube = clustered
    wanted = ("--map", "pca_scores", "--rgb") if rgb else ("--map", "pca_scores_2")
    assert cli("export", store, tmp_path / "a.png", *wanted, "--limits", -0.5, 1).exit_code == 0
    expected = in_colours(cube.pca_scores[:3], [-0.5, 1] * 3)
    expected = expected if rgb else colormaps["viridis"](expected[..., 1] / 255, bytes=True)[..., :3]
    colours, counts = np.unique(
        np.asarray(Image.open(tmp_path / "a.png"))[..., :3].reshape(-1, 3), axis=0, return_counts=True
    )
    large = colours[counts > 1000].astype(float)
    assert abs(expected.reshape(-1, 1, 3) - large).max(axis=2).min(axis=1).max() <= 1


@pytest.mark.parametrize(
    "wrong",
    [
        "a.png --rgb --band 1655",
        "a.png --rgb --band 1655 --band 1545 --map labels",
        "a.nc --rgb",
        "a.png --band 1655 --limits 1 0",
    ],
)
def test_wrong_colours_and_limits_are_wrong_usage(clustered, tmp_path, wrong):
    name, *options = wrong.split()
    assert cli("export", clustered[0], tmp_path / name, *options).exit_code == 2


def test_a_colour_map_the_histogram_and_the_saved_picture(screen, serve, clustered, tmp_path):
    store, cube = clustered
    page = screen(serve(store) + "#layer=1655")
    page.select_option("#palette", "magma")
    before = page.evaluate("state.shownLimits")
    page.locator("#histogram").click(position={"x": 150, "y": 10})
    low, high = page.evaluate("state.shownLimits")
    assert low == pytest.approx(before[0], abs=1e-3) and 0.5 * before[1] < high < 0.9 * before[1]
    expected = colormaps["magma"]((band_map(cube, 1655).values - low) / (high - low), bytes=True)[..., :3]
    np.testing.assert_allclose(colours_of(page, (16, 24)), expected, atol=4)
    picture = np.asarray(Image.open(downloaded(page, "#snapshot", tmp_path)).convert("RGB"))
    pixel = picture.shape[1] / 24
    np.testing.assert_allclose(
        picture[np.ix_(*(((np.arange(n) + 0.5) * pixel).astype(int) for n in (16, 24)))], expected, atol=4
    )
    # The scale bar is the one dark stretch of its row, before its words.
    is_dark = picture[round(16 * pixel) + 33, 24:, 0] < 60
    assert is_dark.argmin() / pixel * 88 == pytest.approx(500, rel=0.01)


def test_a_spectrum_is_normalized_differentiated_shaded_and_compared(screen, serve, tmp_path):
    cube = xr.DataArray(np.outer([0.4, 0.8], protein())[None] + 0.1, {"wavenumber": NU}, ("y", "x", "wavenumber"))
    page = screen(serve(cube.rename("absorbance")) + "#layer=1600:1700&box=1,0,1,1&pins=0,0,1,1")
    assert len(page.get_attribute("#spectrum .area", "points").split()) == 26
    curves = page.locator("#spectrum .trace")
    page.select_option("#treatment", "normalized")
    assert curves.first.get_attribute("points") == curves.last.get_attribute("points")
    page.select_option("#treatment", "derivative")
    second = savgol_filter(protein(), 7, 2, 2)[3:-3]
    np.testing.assert_allclose(
        heights_of(page, "#spectrum .trace >> nth=1"), (second - second.min()) / np.ptp(second), atol=2e-3
    )
    page.select_option("#treatment", "")
    give_file(page, "#reference", as_jcamp(tmp_path / "b.jdx", "TRANSMITTANCE", 10 ** -protein()))
    expect(page.locator("#pins")).to_contain_text("b.jdx, scaled")
    laid, own = (
        np.array([it.split(",") for it in curves.nth(at).get_attribute("points").split()], float) for at in (0, 2)
    )
    np.testing.assert_allclose(laid, own, atol=0.2)


def test_the_slider_runs_as_the_spectrums_axis_does(screen, serve, clean_store):
    page = screen(serve(clean_store))
    places = []
    for position in ("20", "60"):
        page.fill("#slider", position)
        settle(page)
        places.append(float(page.get_attribute("#spectrum .cursor", "x1")))
    assert places[0] < places[1]


def test_the_overview_appears_when_zoomed_in_and_moves_the_view(screen, serve, matched):
    page = screen(serve(matched))
    expect(page.locator("#overview")).to_be_hidden()
    page.evaluate("map.setView([10, 10], 6, {animate: false})")
    settle(page)

    def shown():
        return np.asarray(Image.open(io.BytesIO(page.locator("#overview").screenshot())).convert("RGB"))

    wait_for(lambda: (shown() == distinct_colours(2)[1]).all(axis=2).any(), 20)
    box = page.locator("#overview").bounding_box()
    page.mouse.click(box["x"] + 0.75 * box["width"], box["y"] + 0.5 * box["height"])
    assert page.evaluate("[map.getCenter().lng, map.getCenter().lat]") == pytest.approx([72, 32], abs=1)


def test_a_folder_has_a_next_and_a_previous_slide_and_keeps_the_layer(screen, serve, tmp_path):
    stores = [
        convert(Mosaic(**SMALL, seed=n).write(tmp_path / f"raw/{n}"), tmp_path / f"all/{n}&b.zarr") for n in range(2)
    ]
    page = screen(serve(tmp_path / "all") + "#layer=1600:1700&limits=0,30")
    expect(page.get_by_role("button", name="Previous slide")).to_be_disabled()
    page.keyboard.press("PageDown")
    page.wait_for_url("**/?slide=1*")
    np.testing.assert_allclose(values_of(page), band_map(stores[1], "1600:1700"), atol=1e-4)
    assert page.title() == "1&b" and page.evaluate("state.shownLimits") == [0, 30]
    page.get_by_role("button", name="Previous slide").click()
    expect(page).to_have_title("0&b")
    assert screen(serve(tmp_path / "raw")).locator("#slide option").all_inner_texts() == ["0/tissue", "1/tissue"]


def test_a_folders_slide_that_cannot_be_opened_leads_to_the_others(serve, clean_store, browser, tmp_path):
    for name in "ab":
        convert(clean_store, tmp_path / f"{name}.zarr")
    (tmp_path / "a.zarr" / "wavenumber" / "zarr.json").write_text("{")
    page = browser.new_page()
    page.goto(serve(tmp_path))
    assert "a.zarr" in page.inner_text("p")
    page.get_by_role("link", name="b").click()
    settle(page)
    page.close()


def test_going_through_a_folder_frees_the_slides_that_were_left(clean_store, tmp_path):
    for name in "abcde":
        shutil.copytree(clean_store, tmp_path / f"{name}.zarr")
    with closing(Shelf(tmp_path, Making())) as shelf:
        gc.disable()
        try:
            slides = [weakref.ref(shelf[number].slide) for number in range(5)]
            assert [slide() is not None for slide in slides] == [False, False, True, True, True]
        finally:
            gc.enable()


@pytest.mark.parametrize("kept", ["in memory", "in a store", "in a report"])
def test_a_map_alone_is_shown(screen, serve, clean_store, tmp_path, kept):
    image = band_map(clean_store, "1600:1700").compute()
    image.to_zarr(tmp_path / "map.zarr", consolidated=False)
    url = serve(image if kept == "in memory" else tmp_path / "map.zarr")
    page = screen(hyperftir.report(image, tmp_path / "a.html").as_uri() if kept == "in a report" else url)
    # A report has 8 bits between its limits.
    np.testing.assert_allclose(values_of(page), image, atol=1.5 * (kept == "in a report"))
    expect(page.locator("#spectrum")).to_be_hidden()
    open_tab(page, "Annotations")
