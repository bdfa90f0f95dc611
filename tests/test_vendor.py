"""Against Resolutions Pro's own output, as another reader reads it."""

import json

import numpy as np
import pytest
import xarray as xr

import hyperftir
from helpers import cli, contents, cube, vendor_reader

MOSAIC, TILE = "5_mosaic_agg1024.dmt", "4_noimage_agg256.dat"


@pytest.mark.parametrize("name", [MOSAIC, TILE])
def test_absorbance_matches_the_vendor(real, name, backend, tmp_path):
    expected, wavenumbers = vendor_reader(real / name)
    result = xr.open_zarr(hyperftir.convert(real / name, tmp_path / "out.zarr", backend=backend))
    assert result.absorbance.dims == ("wavenumber", "y", "x") and result.absorbance.dtype == np.float32
    assert result.attrs["backend"] == backend
    np.testing.assert_allclose(result.wavenumber, wavenumbers, rtol=1e-6)
    np.testing.assert_allclose(result.absorbance, expected, rtol=0, atol=5e-5)


@pytest.mark.parametrize("name", ["background_agg256.dat", "background_agg1024.dat"])
def test_single_beams_match_the_vendor(real, name, backend):
    result = hyperftir.to_spectra(hyperftir.open_interferograms(real / name), quantity="single-beam", backend=backend)
    np.testing.assert_allclose(result.single_beam, vendor_reader(real / name)[0], rtol=5e-4)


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
    np.testing.assert_allclose(cube(tmp_path / "cube.zarr"), vendor_reader(real_copy / MOSAIC)[0], rtol=0, atol=5e-5)
    assert contents(real_copy) == before


@pytest.mark.parametrize(("name", "limit"), [(MOSAIC, 5e-5), (TILE, 5e-5), ("background_agg256.seq", 5e-4)])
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
