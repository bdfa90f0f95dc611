"""`view` on raw measurements, on mosaics that are still being measured, and on stores without spectra."""

import shutil
import subprocess
import sys
import threading
from dataclasses import replace

import numpy as np
import pytest
from playwright.sync_api import expect

import hyperftir
from browsing import EXPOSE_MODULES, assert_colours, on_screen, saved, settle, values_of
from helpers import SMALL, contents, tile_file, wait_for
from hyperftir import band_map, convert, open_spectra
from hyperftir._formats.agilent.tiles import AgilentTile
from hyperftir._formats.opening import interferogram_source
from hyperftir._jobs.cubes import Making, on_demand
from hyperftir._jobs.on_demand import OnDemand
from hyperftir._transform.preview import Preview
from hyperftir._viewer.raw_slide import RawSlide
from hyperftir.simulate import Mosaic

MAPS = [{"step": "add_map", "band": "1600:1700", "name": "amide"}, {"step": "drop_spectra"}]


def click(page, x, y):
    page.mouse.click(*on_screen(page, x, y))
    return saved(page)[:, 1].astype("f4")


def test_a_preview_comes_first_from_a_tenth_of_the_bytes_and_then_sharpens(browser, serve, tmp_path, monkeypatch):
    header = Mosaic(tiles=(8, 5), tile_size=8, noise=1e-5).write(tmp_path / "slide")
    store = convert(header, tmp_path / "a.zarr")
    before = contents(header.parent)
    frames, borrow, spectra, may_sharpen = {}, AgilentTile.borrow, OnDemand.spectra, threading.Event()

    def counting(tile, buffer, planes=slice(None)):
        frames.setdefault(tile.path, {0, 257, 1028, 2055}).update(range(tile.shape[0])[planes])
        return borrow(tile, buffer, planes)

    monkeypatch.setattr(AgilentTile, "borrow", counting)
    monkeypatch.setattr(OnDemand, "spectra", lambda *arguments: may_sharpen.wait(60) and spectra(*arguments))
    with browser.new_context() as context:
        page = context.new_page()
        page.goto(serve(header) + "#layer=1655")
        page.evaluate(EXPOSE_MODULES)
        page.wait_for_function("() => squares.inView().length && squares.inView().every((it) => it.done >= 0.5)")
        expect(page.locator("#preview")).to_contain_text("Preview, at a resolution of 165 cm⁻¹")
        expect(page.locator("#mean-note")).to_contain_text("A preview")
        rough = np.reshape(page.evaluate("Array.from(squares.inView()[0].values)"), (256, 256))[:40, :64].astype(float)
        read = sum(map(len, frames.values())) / (40 * 2056)
        may_sharpen.set()
        exact = band_map(store, 1655).values
        assert len(frames) == 41 and read < 0.1 and np.corrcoef(rough.ravel(), exact.ravel())[0, 1] > 0.98
        np.testing.assert_array_equal(values_of(page), exact)
        assert_colours(page, exact)
        expect(page.locator("#preview")).to_be_hidden()
        expect(page.locator("#mean-note")).not_to_contain_text("preview")
        np.testing.assert_array_equal(click(page, 20, 17), open_spectra(store).absorbance[:, 17, 20])
    assert contents(header.parent) == before


def test_the_first_picture_is_made_while_the_browser_loads(browser, serve, tmp_path, monkeypatch):
    header = Mosaic(tiles=(8, 5), tile_size=8, points=1041).write(tmp_path)
    previewed, strip, may_sharpen = [], Preview._strip, threading.Event()

    def noting(preview, place, planes, rows):
        if rows == slice(0, 8):
            previewed.append(place)
        return strip(preview, place, planes, rows)

    spectra = OnDemand.spectra
    monkeypatch.setattr(Preview, "_strip", noting)
    monkeypatch.setattr(OnDemand, "spectra", lambda *arguments: may_sharpen.wait(60) and spectra(*arguments))
    url = serve(header)
    wait_for(lambda: len(previewed) == 40)
    with browser.new_context() as context:
        page = context.new_page()
        page.goto(url)
        expect(page.locator("#preview")).to_contain_text("Preview")
        may_sharpen.set()
        settle(page)
    assert len(previewed) == 40


def test_the_viewer_of_raw_files_starts_without_xarray_and_zarr(mosaic):
    code = (
        "import sys, urllib.request as web, hyperftir; url = hyperftir.view(sys.argv[1]).url; "
        "web.build_opener(web.ProxyHandler({})).open(url).read(); print({'xarray', 'zarr'} & set(sys.modules))"
    )
    assert subprocess.check_output([sys.executable, "-c", code, mosaic], text=True).strip() == "set()"


def test_only_the_tiles_in_view_are_transformed_in_full(tmp_path, monkeypatch):
    header = Mosaic(tiles=(40, 1), tile_size=16, points=311).write(tmp_path)
    slide = RawSlide(on_demand(header, Making().request()), tmp_path)
    assert slide.sample.size
    places, spectra = set(), OnDemand.spectra
    monkeypatch.setattr(OnDemand, "spectra", lambda job, place, *more: places.add(place) or spectra(job, place, *more))
    while slide.square("1655", 1, 1, 0).done < 1:
        pass
    assert places == {(0, column) for column in range(16, 32)}


@pytest.mark.parametrize("spec", ["1655", "1600:1700", "2800:3000/1600:1700"])
@pytest.mark.parametrize("background", [None, "single beam"])
@pytest.mark.sweep
def test_the_preview_is_brought_to_the_scale_of_the_exact_values(tmp_path, spec, background):
    header = Mosaic(tiles=(3, 2), tile_size=16, points=1041, noise=1e-5).write(tmp_path / "slide")
    if background:
        background = convert(header.with_name("tissue_background.bsp"), tmp_path / "b.zarr", quantity="single-beam")
    slide = RawSlide(on_demand(header, Making(None, background).request()), tmp_path)
    assert slide.sample.size
    while (answer := slide.square(spec, 1, 0, 0)).done < 0.5:
        pass
    assert answer.is_preview
    while (exact := slide.square(spec, 1, 0, 0)).done < 1:
        pass
    assert not exact.is_preview and np.nanmedian(abs(answer.values - exact.values)) < 0.1 * np.nanmax(exact.values)


def test_the_preview_of_the_real_mosaic_is_the_vendors_spectrum_blurred(real):
    header = real / "5_mosaic_agg1024.dmt"
    preview = on_demand(header, Making().request()).preview()
    theirs = hyperftir.open_vendor_spectra(header).absorbance
    ours = np.tensordot(preview.onto(theirs.wavenumber.values), preview.read(), 1)
    np.testing.assert_allclose(ours.mean(axis=0), theirs.mean("wavenumber"), atol=0.05)


def test_an_interferogram_with_no_room_for_a_preview_is_shown_exactly(screen, serve, tmp_path):
    header = Mosaic(**SMALL, zpd_index=5).write(tmp_path)
    page = screen(serve(header))
    np.testing.assert_array_equal(values_of(page, "1655"), band_map(header, 1655))


@pytest.mark.parametrize(
    "recipe",
    [
        "bin = 2\nregion = [4, 2, 16, 12]",
        'steps = [{step = "savgol"}, {step = "kmeans", clusters = 3}, {step = "drop_spectra"}]',
    ],
)
@pytest.mark.sweep
def test_a_recipe_is_shown_with_its_maps(screen, serve, mosaic, tmp_path, recipe):
    (tmp_path / "r.toml").write_text(recipe, encoding="ascii")
    (tmp_path / "kept.toml").write_text(recipe.replace(', {step = "drop_spectra"}', ""), encoding="ascii")
    stored = open_spectra(convert(mosaic, tmp_path / "a.zarr", recipe=tmp_path / "kept.toml"))
    page = screen(serve(mosaic, recipe=tmp_path / "r.toml"))
    np.testing.assert_array_equal(values_of(page, "1600:1700"), band_map(stored, "1600:1700"))
    np.testing.assert_allclose(click(page, 5, 3), stored.absorbance[:, 3, 5], atol=1e-7)
    name = "labels" if "labels" in stored else "zpd"
    page.select_option("#maps", name)
    np.testing.assert_array_equal(values_of(page), stored[name])


@pytest.mark.filterwarnings("ignore:.*ends in zeros")
def test_tiles_appear_as_they_are_measured(screen, serve, mosaic, clean_store, tmp_path):
    files = {place: tile.path for place, tile in interferogram_source(mosaic).tiles.items()}
    measured = {place: path.read_bytes() for place, path in files.items()}
    for path in files.values():
        path.unlink()
    exact = band_map(clean_store, 1655).values
    page = screen(serve(mosaic) + "#layer=1655&box=20,12,1,1")

    def assert_shown(places):
        expect(page.locator("#arrivals")).to_contain_text(f"{len(places)} of 6 tiles are there")
        is_there = np.zeros((2, 3), bool)
        is_there[tuple(np.transpose(places).astype(int).reshape(2, -1))] = True
        np.testing.assert_array_equal(values_of(page), np.where(is_there.repeat(8, 0).repeat(8, 1), exact, np.nan))

    assert_shown([])
    files[0, 1].write_bytes(measured[0, 1][:5000])
    files[0, 0].write_bytes(measured[0, 0])
    assert_shown([(0, 0)])
    assert not page.locator(".fault").count()
    # Windows gives a copy its whole size first.
    files[0, 1].write_bytes(measured[0, 1][:5000].ljust(len(measured[0, 1]), b"\0"))
    expect(page.locator(".fault")).to_have_count(1)
    files[0, 1].write_bytes(measured[0, 1])
    assert_shown([(0, 0), (0, 1)])
    for place in files.keys() - {(0, 0), (0, 1)}:
        files[place].write_bytes(measured[place])
    expect(page.locator("#arrivals")).to_be_hidden()
    np.testing.assert_array_equal(values_of(page), exact)
    assert_colours(page, exact)
    np.testing.assert_array_equal(saved(page)[:, 1].astype("f4"), open_spectra(clean_store).absorbance[:, 12, 20])
    assert not page.locator(".fault").count()


def test_a_tile_that_cannot_be_trusted_is_marked(screen, serve, tmp_path):
    page = screen(serve(Mosaic(**SMALL, faults=("tile-clipped",)).write(tmp_path)))
    expect(page.locator(".fault")).to_have_text("clipped")


@pytest.mark.parametrize("made_from", ["raw files", "a store"])
@pytest.mark.sweep
def test_a_store_of_maps_takes_its_spectra_from_its_source(screen, serve, mosaic, clean_store, tmp_path, made_from):
    steps = [{"step": "mask_pixels"}, {"step": "normalize"}]
    source = mosaic if made_from == "raw files" else clean_store
    whole = open_spectra(convert(source, tmp_path / "whole.zarr", steps=steps, region=(2, 1, 20, 14)))
    maps = convert(source, tmp_path / "maps.zarr", steps=steps + MAPS, region=(2, 1, 20, 14))
    page = screen(serve(maps))
    assert page.input_value("#maps") == "amide"
    np.testing.assert_array_equal(values_of(page), open_spectra(maps).amide)
    y, x = np.argwhere(whole.mask.values)[10]
    np.testing.assert_array_equal(click(page, x, y), whole.absorbance[:, y, x])
    np.testing.assert_array_equal(values_of(page, "2920"), band_map(whole, 2920))


@pytest.mark.parametrize(
    ("change", "words"),
    [("gone", "does not exist"), ("tile", "has changed since"), ("background", "is not the background")],
)
@pytest.mark.sweep
def test_it_shows_only_its_maps_once_the_source_is_not_the_same(screen, serve, mosaic, tmp_path, change, words):
    maps = convert(mosaic, tmp_path / "maps.zarr", steps=MAPS)
    other = Mosaic(**SMALL, seed=9).write(tmp_path / "other")
    if change == "gone":
        shutil.rmtree(mosaic.parent)
    else:
        shutil.copy(
            tile_file(other, 2, 1) if change == "tile" else other.with_name("tissue_background.seq"), mosaic.parent
        )
    page = screen(serve(maps))
    np.testing.assert_array_equal(values_of(page), open_spectra(maps).amide)
    page.mouse.click(*on_screen(page, 3, 3))
    settle(page)
    assert page.locator("#spectrum").is_hidden() and words in page.inner_text("#image-note")


def test_a_square_of_many_tiles_is_sketched_from_a_few_and_still_ends_exact(tmp_path, monkeypatch):
    header = Mosaic(tiles=(16, 9), tile_size=2, points=311).write(tmp_path / "slide")
    slide = RawSlide(on_demand(header, Making().request()), tmp_path)
    read, borrow = set(), AgilentTile.borrow
    monkeypatch.setattr(AgilentTile, "borrow", lambda tile, *more: read.add(tile.path) or borrow(tile, *more))
    while (answer := slide.square("1655", 1, 0, 0)).done < 0.5:
        pass
    assert answer.is_preview and np.isfinite(answer.values[:18, :32]).all() and len(read) < 10
    while (answer := slide.square("1655", 1, 0, 0)).done < 1:
        pass
    np.testing.assert_array_equal(answer.values[:18, :32], band_map(header, 1655))


def test_the_preview_is_the_same_on_every_backend(mosaic):
    preview = on_demand(mosaic, Making().request()).preview()
    plain = Preview.of(preview.source, replace(preview.exact, backend="numpy"))
    assert preview.exact.backend != "numpy"
    np.testing.assert_allclose(preview.read(), plain.read(), atol=1e-4)
