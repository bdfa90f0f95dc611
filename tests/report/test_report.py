"""The report, in a real browser."""

import os
import re
import shutil

import numpy as np
import pytest
import xarray as xr
from matplotlib import colormaps
from playwright.sync_api import expect, sync_playwright

import hyperftir
from helpers import cli, require, set_setting, tile_file
from hyperftir._cube.reader import open_cube
from hyperftir._report import pictures, reduction
from hyperftir._report.quality import assess
from hyperftir.simulate import Mosaic

MARKUP = "</script><img id=\"made\" src=x onerror='document.title=1'><!-- $data &amp; é"


@pytest.fixture(scope="module")
def browser():
    chromium = next(filter(None, map(shutil.which, ("chromium", "chromium-browser", "google-chrome"))), None)
    require(chromium, "no Chromium")
    with sync_playwright() as playwright:
        yield playwright.chromium.launch(executable_path=chromium)


@pytest.fixture
def visit(browser):
    page, problems = browser.new_context(offline=True).new_page(), []
    page.on("pageerror", problems.append)
    page.on("console", lambda message: problems.append(message.text))
    page.on("request", lambda request: request.url.startswith(("file:", "data:")) or problems.append(request.url))

    def go(path):
        page.goto(path.as_uri())
        expect(page.locator("#band")).to_contain_text("cm⁻¹")
        return page

    yield go
    assert not problems


@pytest.fixture
def flawed(mosaic, tmp_path):
    """A store with a missing tile and one dead pixel, and its report."""
    tile_file(mosaic, 2, 0).unlink()
    values = np.fromfile(tile_file(mosaic, 0, 1), "<f4")
    values[255 + 5 :: 64] = 0.5
    values.tofile(tile_file(mosaic, 0, 1))
    assert cli("convert", mosaic, "-o", tmp_path / "cube.zarr", "--report").exit_code == 0
    return xr.open_zarr(tmp_path / "cube.zarr").absorbance.load(), tmp_path / "cube.html"


def test_the_slider_shows_the_stores_band(visit, flawed):
    absorbance, path = flawed
    page = visit(path)
    for position in (page.input_value("#slider"), "30"):
        page.fill("#slider", position)
        wavenumber = page.evaluate("state.wavenumber")
        expect(page.locator("#band")).to_contain_text(f"{wavenumber:.1f}")
        shown = np.reshape(
            page.evaluate("[...byId('image').getContext('2d').getImageData(0, 0, 24, 16).data]"), (16, 24, 4)
        )
        band, low, high = (
            absorbance.sel(wavenumber=wavenumber).values,
            *(float(page.inner_text(f"#{end}")) for end in ("low", "high")),
        )
        expected = colormaps["viridis"]((band - low) / (high - low), bytes=True)[..., :3]
        expected[np.isnan(band)] = pictures.NO_DATA
        np.testing.assert_allclose(shown[..., :3], expected, atol=8)
    bar, frame = (page.locator(name).bounding_box()["width"] for name in ("#scale-bar", "#frame"))
    assert page.inner_text("#scale-bar") == "500 µm" and bar / frame == pytest.approx(500 / (24 * 88), rel=0.01)


def test_a_click_shows_that_places_spectrum(visit, flawed):
    absorbance, path = flawed
    page = visit(path)
    pixel = page.locator("#frame").bounding_box()["width"] / 24
    page.click("#frame", position={"x": 9.5 * pixel, "y": 4.5 * pixel})
    np.testing.assert_allclose(page.evaluate("[...chosenSpectrum()]"), absorbance[:, 4, 9], atol=1e-4)
    np.testing.assert_allclose(page.evaluate("[...mean]"), absorbance.mean(("y", "x")), atol=1e-5)
    assert "reduced cube" in page.inner_text("#spectrum-note") and page.inner_text("#position") == "x 836 µm, y 396 µm"
    ticks = page.eval_on_selector_all(
        "#mean .wavenumber", "all => all.map(t => [+t.textContent, +t.getAttribute('x')])"
    )
    assert np.corrcoef(np.transpose(ticks))[0, 1] == pytest.approx(-1)
    page.click("#frame", position={"x": 20 * pixel, "y": 2 * pixel})
    expect(page.locator("#spectrum")).to_contain_text("No data here")
    headings = [" ".join(text.split()) for text in page.locator(".cards h3").all_inner_texts()]
    assert {"Flagged pixels 1", "Missing tiles 1 of 6", "Visible image"} <= set(headings)


def canvas(page):
    return np.reshape(page.evaluate("[...state.plane.values]"), page.evaluate("state.plane.size")[::-1])


def test_a_typed_wavenumber_a_ratio_and_the_readout(visit, flawed):
    absorbance, path = flawed
    page, (lipid, amide) = visit(path), (absorbance.sel(wavenumber=at, method="nearest") for at in (1740, 1655))
    page.fill("#wavenumber", "1740")
    expect(page.locator("#band")).to_have_text(f"absorbance at {lipid.wavenumber:.1f} cm⁻¹")
    np.testing.assert_allclose(canvas(page), lipid, atol=1e-4)
    page.fill("#denominator", "1655")
    expect(page.locator("#band")).to_contain_text(f"ratio {lipid.wavenumber:.1f} / {amide.wavenumber:.1f}")
    shown = np.isfinite(canvas(page))
    assert shown[amide > 0.1].all() and not shown[amide < 0.01].any()
    np.testing.assert_allclose(canvas(page)[shown], (lipid / amide).values[shown], atol=1e-3)
    pixel = page.locator("#frame").bounding_box()["width"] / 24
    page.hover("#frame", position={"x": 9.5 * pixel, "y": 4.5 * pixel})
    place, value = page.inner_text("#readout").split(": ")
    assert place == "x 836 µm, y 396 µm" and float(value) == pytest.approx(float((lipid / amide)[4, 9]), rel=0.01)
    page.fill("#wavenumber", "9000")
    expect(page.locator("#wavenumber")).to_have_attribute("aria-invalid", "true")


def test_zooming_the_image_and_the_spectra(visit, flawed):
    absorbance, path = flawed
    page = visit(path)
    page.click("#zoom-in")
    frame, pixel = page.locator("#frame").bounding_box(), page.locator("#frame").bounding_box()["width"] / 12
    assert page.inner_text("#scale-bar") == "200 µm"
    page.click("#frame", position={"x": 0.5 * pixel, "y": 0.5 * pixel})
    np.testing.assert_allclose(page.evaluate("[...chosenSpectrum()]"), absorbance[:, 4, 6], atol=1e-4)

    def drag(box, start, end):
        page.mouse.move(box["x"] + start, box["y"] + 60)
        page.mouse.down()
        page.mouse.move(box["x"] + end, box["y"] + 60, steps=3)
        page.mouse.up()

    drag(page.locator("#frame").bounding_box(), pixel, 4 * pixel)
    page.click("#frame", position={"x": 0.5 * pixel, "y": 0.5 * pixel})
    np.testing.assert_allclose(page.evaluate("[...chosenSpectrum()]"), absorbance[:, 4, 3], atol=1e-4)
    page.mouse.wheel(0, -100)
    page.wait_for_function("() => state.zoom === 2.5")
    page.click("#zoom-reset")
    assert page.locator("#scene").bounding_box()["width"] == pytest.approx(frame["width"])
    page.locator("#spectrum").scroll_into_view_if_needed()
    drag(page.locator("#spectrum").bounding_box(), 350, 480)
    low, high = page.evaluate("state.range")
    ticks = [float(text) for text in page.locator("#mean .wavenumber").all_text_contents()]
    assert 500 < high - low < 900 and low <= min(ticks) < max(ticks) <= high
    page.dblclick("#spectrum")
    assert page.evaluate("state.range") is None


def test_the_visible_image_lies_over_the_band_image_of_a_slice(visit, clean_store, tmp_path):
    page = visit(hyperftir.report(hyperftir.open_spectra(clean_store).isel(x=slice(6, 18)), tmp_path / "a.html"))
    page.fill("#opacity", "60")
    expect(page.locator("#overlay")).to_have_css("opacity", "0.6")
    overlay, frame = (page.locator(name).bounding_box() for name in ("#overlay", "#frame"))
    found = [
        (overlay["x"] - frame["x"]) / frame["width"],
        overlay["width"] / frame["width"],
        overlay["height"] / frame["height"],
    ]
    assert found == pytest.approx([-0.5, 2, 1], abs=0.01)


def test_a_large_cube_has_sharp_pictures_of_some_bands_and_all_bands_coarser(visit, tmp_path):
    nu, ramp = np.arange(900.0, 1900), np.linspace(0, 1, 64)
    cube = xr.DataArray(
        np.exp(-(((nu - 1655) / 30) ** 2))[:, None, None] * ramp * np.ones((64, 1)),
        {"wavenumber": nu},
        ("wavenumber", "y", "x"),
    )
    page = visit(hyperftir.report(cube, tmp_path / "a.html"))
    page.fill("#wavenumber", "1655")
    page.fill("#denominator", "1630")
    expect(page.locator("#band")).to_contain_text("1655.0 / 1630.0")
    np.testing.assert_allclose(canvas(page)[:, 32:], np.exp((25 / 30) ** 2), rtol=0.02)
    far = page.evaluate(
        "wavenumbers.find((at) => at > 1660 && data.imageWavenumbers.every((w) => Math.abs(w - at) > 2))"
    )
    page.fill("#denominator", "")
    page.fill("#wavenumber", str(far))
    expect(page.locator("#image-note")).to_contain_text("the mean of 2 × 2 pixels")
    np.testing.assert_allclose(canvas(page), cube.sel(wavenumber=far).coarsen(y=2, x=2).mean(), atol=1e-4)


@pytest.mark.slow
@pytest.mark.parametrize("case", ["one band", "one pixel", "one value", "no data", "constant", "clean"])
def test_odd_cubes_give_no_console_error_and_no_empty_panel(visit, clean_store, case, tmp_path):
    whole = hyperftir.open_spectra(clean_store).load()
    bare, one = whole.absorbance, {"x": [3], "y": [3]}
    cubes = {"one band": bare[[50]], "one pixel": bare.isel(one), "one value": bare[[50]].isel(one), "clean": whole}
    page = visit(
        hyperftir.report((cubes | {"no data": bare * np.nan, "constant": bare * 0 + 1})[case], tmp_path / "a.html")
    )
    assert not re.search(
        r"\b(NaN|nan|Infinity|undefined)\b", page.inner_text("main").replace("is NaN", "").replace("are NaN", "")
    )
    titles = [text.splitlines()[0] for text in page.locator("figure:visible h3").all_inner_texts()]
    assert (
        titles
        == {
            "one band": ["Band image", "Baseline"],
            "one pixel": ["Spectrum"],
            "one value": ["Band image"],
            "no data": ["Band image", "Spectrum", "Mean spectrum", "Flagged pixels"],
            "constant": ["Band image", "Spectrum", "Mean spectrum", "Noise", "Baseline"],
            "clean": ["Band image", "Spectrum", "Mean spectrum", "Noise", "Baseline", "ZPD", "Visible image"],
        }[case]
    )
    assert page.locator("#verdicts li").count() == 6 and page.locator("details").count() == (case == "clean")


def test_names_and_header_text_stay_text(visit, mosaic, tmp_path):
    set_setting(mosaic, "User Stamp", MARKUP)
    for header in (mosaic, mosaic.with_name("tissue_background.bsp")):
        set_setting(header, "OpticsMode", MARKUP)
    name = '<img id="made" src=x> $style' if os.name == "posix" else "&lt; $style"
    page = visit(hyperftir.report(hyperftir.convert(mosaic, tmp_path / f"{name}.zarr")))
    assert page.locator("#made").count() == 0 and page.title() == page.inner_text("h1") == name
    assert MARKUP in page.text_content("#settings") and MARKUP.lower() in page.text_content("#recipe")


def test_the_real_mosaic_carries_its_visible_images(visit, real, tmp_path):
    store = hyperftir.convert(real / "5_mosaic_agg1024.dmt", tmp_path / "real.zarr")
    dataset = xr.open_zarr(store)
    assert dataset.visible.shape == (280, 140, 3) and float(dataset.visible_y.mean()) == pytest.approx(
        float(dataset.y.mean())
    )
    # The cutout is a piece of the overview, so the two must show the same where the coordinates say so.
    cutout = dataset.visible.mean("rgb").load()
    overview = dataset.visible_overview.mean("rgb").interp(
        visible_overview_y=cutout.visible_y, visible_overview_x=cutout.visible_x
    )
    assert float(xr.corr(cutout, overview)) > 0.9
    assert visit(hyperftir.report(store)).locator("img.smooth").count() == 2


def test_the_seam_and_noise_figures_measure_what_they_say(tmp_path):
    header = Mosaic(tiles=(3, 2), tile_size=8, drift=2, noise=2e-5, wavenumber_range=(900, 3600)).write(tmp_path)
    found = {}
    for preset in ("agilent", "precise"):
        cube = open_cube(hyperftir.convert(header, tmp_path / f"{preset}.zarr", preset=preset))
        found[preset] = assess(cube, reduction.sample_spectra(cube))
    assert found["agilent"].seams.step > 2e-3 and found["precise"].seams.step < 1e-4
    quiet = xr.open_zarr(tmp_path / "precise.zarr").absorbance.sel(wavenumber=slice(*found["precise"].quiet))
    assert np.median(found["precise"].noise) == pytest.approx(float(quiet.std()), rel=0.15)


@pytest.mark.parametrize("factor", [1, 5, 9])
def test_binning_from_blocks_is_the_mean_of_what_has_data(factor):
    image = np.random.default_rng(0).random((2, 23, 31), np.float32)
    image[:, 4:12, 3:17] = np.nan
    binned = reduction.Binned(2, (23, 31), factor)
    for rows in (slice(0, 8), slice(8, 23)):
        for columns in (slice(0, 13), slice(13, 14), slice(14, 31)):
            binned.add(slice(None), rows, columns, image[:, rows, columns])
    np.testing.assert_allclose(
        binned.mean, xr.DataArray(image).coarsen(dim_1=factor, dim_2=factor, boundary="pad").mean(), rtol=1e-6
    )


@pytest.mark.slow
def test_pure_noise_at_the_largest_preview_still_fits_in_a_mail(tmp_path):
    header = Mosaic(tiles=(3, 3), tile_size=128, points=200, noise=0.05, wavenumber_range=(0, 3950)).write(tmp_path)
    assert hyperftir.report(hyperftir.convert(header, tmp_path / "noise.zarr")).stat().st_size < 10e6


def test_only_an_earlier_report_is_replaced_unasked(clean_store, tmp_path):
    assert [cli("report", clean_store, "-o", tmp_path / "a.html").exit_code for _ in range(2)] == [0, 0]
    (tmp_path / "a.html").write_text("mine")
    assert (
        cli("report", clean_store, "-o", tmp_path / "a.html").exit_code == 1
        and (tmp_path / "a.html").read_text() == "mine"
    )
