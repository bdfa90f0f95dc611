"""Against Resolutions Pro's own output, as another reader reads it."""

import json

import numpy as np
import pytest
import xarray as xr

import hyperftir
from helpers import cli, contents, cube, vendor_reader, vendors_recipe

MOSAIC, TILE = "5_mosaic_agg1024.dmt", "4_noimage_agg256.dat"


@pytest.mark.parametrize("name", [MOSAIC, TILE])
def test_absorbance_matches_the_vendor(real, name, backend, tmp_path):
    expected, wavenumbers = vendor_reader(real / name)
    result = xr.open_zarr(hyperftir.convert(real / name, tmp_path / "out.zarr", backend=backend))
    assert result.absorbance.dims == ("wavenumber", "y", "x") and result.absorbance.dtype == np.float32
    assert result.attrs["backend"] == backend
    np.testing.assert_allclose(result.wavenumber, wavenumbers, rtol=1e-6)
    np.testing.assert_allclose(result.absorbance, expected, rtol=0, atol=5e-6)


@pytest.mark.parametrize("name", ["background_agg256.dat", "background_agg1024.dat"])
def test_single_beams_match_the_vendor(real, name, backend):
    result = hyperftir.to_spectra(hyperftir.open_interferograms(real / name), quantity="single-beam", backend=backend)
    np.testing.assert_allclose(result.single_beam, vendor_reader(real / name)[0], rtol=1e-5)


@pytest.mark.parametrize("name", [MOSAIC, TILE])
def test_vendor_spectra_read_as_the_other_reader_reads_them(real, name):
    np.testing.assert_array_equal(hyperftir.open_vendor_spectra(real / name).absorbance, vendor_reader(real / name)[0])
    ours = hyperftir.to_spectra(hyperftir.open_interferograms(real / name))
    assert (ours.absorbance - hyperftir.open_vendor_spectra(real / name).absorbance).shape == ours.absorbance.shape
    through_engine = xr.open_dataset(real / name, engine="hyperftir", vendor_spectra=True)
    np.testing.assert_array_equal(through_engine.absorbance, vendor_reader(real / name)[0])


def test_the_command_needs_no_options_and_leaves_its_inputs_alone(real_copy, tmp_path):
    before = contents(real_copy)
    result = cli("convert", real_copy / MOSAIC, "-o", tmp_path / "cube.zarr")
    assert result.exit_code == 0
    assert "background_agg1024.seq" in result.stderr and "2/2 tiles" in result.stderr and "Warning" not in result.stderr
    np.testing.assert_allclose(cube(tmp_path / "cube.zarr"), vendor_reader(real_copy / MOSAIC)[0], rtol=0, atol=5e-6)
    assert contents(real_copy) == before


@pytest.mark.parametrize(("name", "limit"), [(MOSAIC, 5e-6), (TILE, 5e-6), ("background_agg256.seq", 1e-5)])
def test_compare_finds_agreement(real, name, limit):
    found = json.loads(cli("compare", real / name, "--json").stdout)
    assert 0 < found["typical"] < found["largest"] < limit
    assert "within" in cli("compare", real / name).stdout


def test_compare_finds_a_disagreement(real_copy):
    path = real_copy / "5_Mosaic_agg1024_0000_0001.dmd"
    values = np.fromfile(path, "<f4")
    values[255 + 3 * 16 + 5] += 0.25
    values.tofile(path)
    found = json.loads(cli("compare", real_copy / MOSAIC, "--json").stdout)
    assert found["largest"] == pytest.approx(0.25, abs=1e-4) and found["largest_at"] == pytest.approx(2036.46, abs=0.01)
    assert "beyond" in cli("compare", real_copy / MOSAIC).stdout


def test_compare_needs_the_vendors_spectra(mosaic):
    result = cli("compare", mosaic)
    assert result.exit_code == 1 and "vendor's spectra (.dmd) are not beside it" in result.stderr


@pytest.mark.parametrize("name", [MOSAIC, TILE])
def test_the_whole_range_follows_the_recipe_in_float64(real, name, backend):
    sample = hyperftir.open_interferograms(real / name)
    result = hyperftir.to_spectra(sample, wavenumber_range=(900, 3800), backend=backend)
    empty = hyperftir.open_interferograms(result.background).interferogram.values
    beams = (vendors_recipe(x.astype(float), 68, 512) for x in (sample.interferogram.values, empty))
    ratio = next(beams) / np.tile(next(beams), (1, sample.tiles_down, 1))
    expected = -np.log10(ratio[result.first_bin :][: result.bands].clip(1e-8))
    np.testing.assert_allclose(result.absorbance, expected, rtol=0, atol=1e-4)
    assert result.phase_fft_length == 128


def test_compare_names_the_length_of_the_phase_array_that_fits(real_copy):
    assert not json.loads(cli("compare", real_copy / TILE, "--json").stdout)["better_option"]
    beams = [
        vendors_recipe(hyperftir.open_interferograms(real_copy / name).interferogram.values.astype(float), 68, 512, 32)
        for name in (TILE, "background_agg256.seq")
    ]
    values = np.fromfile(real_copy / TILE, "<f4")
    values[255:] = -np.log10((beams[0] / beams[1])[129:138, ::-1]).ravel()
    values.tofile(real_copy / TILE)
    found = json.loads(cli("compare", real_copy / TILE, "--json").stdout)
    assert found["better_option"] == "--phase-resolution 246.844" and found["largest_with_it"] < 5e-6 < found["largest"]
    assert found["better_option"] in cli("compare", real_copy / TILE).stdout
