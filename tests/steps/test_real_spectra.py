"""The 731 spectra of tissue that Orange Spectroscopy ships as collagen.csv. `.ci/viewers` installs that."""

import os
from importlib.resources import files

import numpy as np
import pytest
import xarray as xr

import hyperftir
from hyperftir._cube.reader import open_cube
from hyperftir._report.gas_drift import gas_in_tiles

pytestmark = pytest.mark.skipif(not os.environ.get("HYPERFTIR_VIEWERS"), reason="run .ci/viewers for these")


@pytest.fixture(scope="module")
def collagen():
    import Orange.data

    table = Orange.data.Table(str(files("orangecontrib.spectroscopy") / "datasets" / "collagen.csv"))
    nu = [float(column.name) for column in table.domain.attributes]
    return xr.DataArray(table.X.T.reshape(-1, 17, 43), {"wavenumber": nu}, ("wavenumber", "y", "x")).sortby(
        "wavenumber"
    )


@pytest.mark.parametrize(("noise", "gain"), [(0.003, 2), (0.03, 3.5)])
def test_denoising_cuts_added_noise(collagen, noise, gain):
    noisy = collagen + np.random.default_rng(0).normal(0, noise, collagen.shape)
    assert (noisy - collagen).std() > gain * (hyperftir.denoise(noisy) - collagen).std()


def test_the_report_finds_the_little_water_vapour_that_they_have(collagen):
    """Its lines show as a zigzag about the mean of each band's two neighbours."""
    mean = collagen.mean(["y", "x"]).sel(wavenumber=slice(1400, 1800)).values
    zigzag = 2 * abs(np.diff(mean, 8)).max() / 2**8
    assert 0.3 * zigzag < gas_in_tiles(open_cube(collagen))["water vapour"].most < 3 * zigzag < 0.02
