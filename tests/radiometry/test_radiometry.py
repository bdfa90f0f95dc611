import dask
import numpy as np
import pytest
import xarray as xr
from scipy import constants

from hyperftir import HyperftirError, radiometry, simulate, to_spectra

NU = xr.DataArray(np.arange(500.0, 1601.0), dims="wavenumber").pipe(lambda nu: nu.assign_coords(wavenumber=nu))
RESPONSE = 1e6 * np.exp(-(((NU - 1030) / 380) ** 6))
EMISSION = radiometry.planck_radiance(NU, 295, emissivity=0.3)
WINDOW = {"wavenumber_range": (750, 1300)}


def band(centre, width):
    return np.exp(-4 * np.log(2) * ((NU - centre) / width) ** 2)


def measured(radiance, seed=0, noise=2e-5, emission=EMISSION, **options):
    """Through a chirped, noisy, single-sided interferometer, and back."""
    beam = radiometry.single_beam_from_radiance(radiance, RESPONSE, emission)
    signal = simulate.interferogram_from_spectrum(
        beam, points=1024, points_before_zpd=100, phase=2e-6 * (NU - 1000) ** 2 + 0.3
    )
    signal = signal + noise * 3 * np.random.default_rng(seed).standard_normal(signal.shape)
    return to_spectra(signal, quantity="single-beam", **WINDOW, **options).single_beam


@pytest.mark.parametrize("kelvin", [77, 300, 1400])
def test_planck_integrates_to_stefan_boltzmann(kelvin):
    radiance = radiometry.planck_radiance(np.linspace(0, 30 * kelvin, 20001), kelvin)
    assert radiance[0] == 0
    assert np.pi * float(radiance.integrate("wavenumber")) == pytest.approx(
        constants.sigma * 1e-4 * kelvin**4, rel=1e-8
    )
    np.testing.assert_allclose(radiometry.brightness_temperature(radiance)[1:], kelvin)


@pytest.mark.parametrize(("options", "emission"), [({}, EMISSION), ({"phase": "none"}, EMISSION * np.exp(2j))])
def test_two_blackbodies_calibrate_a_third(options, emission):
    hot, cold, third = (
        measured(radiometry.planck_radiance(NU, k), k, emission=emission, **options) for k in (350, 280, 310)
    )
    calibration = radiometry.calibration_from_blackbodies(hot, cold, hot_temperature=350, cold_temperature=280)
    recovered = radiometry.radiance_from_single_beam(third, calibration.responsivity, calibration.self_emission)
    np.testing.assert_allclose(recovered, radiometry.planck_radiance(third.wavenumber, 310), rtol=0.01)


def test_calibration_finds_the_instrument():
    hot, cold = (
        radiometry.single_beam_from_radiance(radiometry.planck_radiance(NU, k), RESPONSE, EMISSION) for k in (350, 280)
    )
    found = radiometry.calibration_from_blackbodies(hot, cold, hot_temperature=350, cold_temperature=280)
    np.testing.assert_allclose(found.responsivity, RESPONSE)
    np.testing.assert_allclose(found.self_emission, EMISSION)
    dimmed = radiometry.radiance_from_single_beam(0.5 * hot, RESPONSE, EMISSION, efficiency=0.5)
    np.testing.assert_allclose(dimmed, radiometry.planck_radiance(NU, 350))
    same = radiometry.calibration_from_blackbodies(hot, hot, hot_temperature=300, cold_temperature=300)
    assert same.responsivity.isnull().all()


def test_a_cloud_absorbs_emits_or_vanishes():
    behind = radiometry.planck_radiance(NU, 300)
    gases = xr.concat([band(950, 20), band(1100, 20)], "gas")
    cloud = radiometry.cloud_transmittance(gases, xr.DataArray([0.3, 1.0], dims="gas"))
    np.testing.assert_allclose(cloud.sel(wavenumber=[950, 1100]), [10**-0.3, 0.1])
    kelvin = xr.DataArray([280, 300, 320], dims="x")
    contrast = radiometry.scene_radiance(behind, cloud, kelvin) / behind - 1
    cold, same, warm = contrast.sel(wavenumber=1100)
    assert cold < -0.1 and abs(same) < 1e-12 and warm > 0.1 and abs(contrast.sel(wavenumber=700)).max() < 1e-12
    np.testing.assert_allclose(
        radiometry.scene_radiance(behind, cloud, 280, atmosphere=0), radiometry.planck_radiance(NU, 280)
    )


def test_ballard_recovers_a_transmittance_that_a_plain_ratio_misses():
    cloud = radiometry.cloud_transmittance(band(1000, 80), 0.5)
    beams = {
        f"{cell}_{name}": measured(radiometry.scene_radiance(radiometry.planck_radiance(NU, kelvin), tau, 300), kelvin)
        for cell, tau in (("filled", cloud), ("empty", 1.0))
        for name, kelvin in (("hot", 380), ("cold", 270))
    }
    found = radiometry.ballard_transmittance(**beams)
    expected = cloud.interp(wavenumber=found.wavenumber)
    np.testing.assert_allclose(found, expected, atol=5e-3)
    assert abs(beams["filled_hot"] / beams["empty_hot"] - expected).max() > 0.2


def test_an_interferogram_is_the_cosine_transform():
    signal = simulate.interferogram_from_spectrum(band(1000, 60), points=301, points_before_zpd=40, zpd_shift=0.3)
    step = 8 / (2 * 15798)
    opd = (np.arange(301) - 40.3) * step
    sigma = 60 / np.sqrt(8 * np.log(2))
    expected = (
        2 * step * sigma * np.sqrt(2 * np.pi) * np.exp(-2 * (np.pi * sigma * opd) ** 2) * np.cos(2 * np.pi * 1000 * opd)
    )
    np.testing.assert_allclose(signal, expected, atol=1e-7)
    np.testing.assert_allclose(signal.opd, opd + 0.3 * step, atol=1e-12)


def test_resampling_is_exact_for_a_cubic():
    cubic = (NU / 1000) ** 3 - NU / 500
    for how, count in (({"step": 0.7}, 1572), ({"count": 300}, 300), ({"wavenumber": [600.5, 1599.9]}, 2)):
        result = radiometry.resample(cubic[::-1], **how)
        assert len(result) == count
        np.testing.assert_allclose(result, (result.wavenumber / 1000) ** 3 - result.wavenumber / 500, atol=1e-10)
    assert radiometry.resample(cubic, [400]).isnull().all()


def test_deresolution():
    np.testing.assert_allclose(
        radiometry.deresolve(band(1000, 30), 40, line_shape="gaussian"), 0.6 * band(1000, 50), atol=1e-9
    )
    averaged = band(1000, 6).rolling(wavenumber=9, center=True).mean().fillna(0)
    np.testing.assert_allclose(radiometry.deresolve(band(1000, 6), 9), averaged, atol=1e-9)
    line = (NU == 1000).astype(float)
    np.testing.assert_allclose(
        radiometry.deresolve(line, 10, line_shape="triangular"),
        np.sinc((NU - 1000) / 10) ** 2 / 10,
        atol=2e-5,
    )


@pytest.mark.parametrize(("shape", "gain"), [("boxcar", 1), ("gaussian", 2**-0.25), ("triangular", 0.75)])
def test_fourier_filters(shape, gain):
    slow, fast = (np.cos(2 * np.pi * cycles * NU / 1101) for cycles in (10, 300))
    np.testing.assert_allclose(
        radiometry.fourier_filter(slow + fast, width=40 / 1101, shape=shape), gain * slow, atol=1e-9
    )
    np.testing.assert_allclose(
        radiometry.fourier_filter(5 + fast, centre=300 / 1101, width=0.02, shape=shape), fast, atol=1e-9
    )
    tapered = radiometry.fourier_filter(0 * NU + 1, width=10, shape="boxcar", apodization="hann")
    np.testing.assert_allclose(tapered, np.hanning(1101), atol=1e-9)


def test_everything_broadcasts_lazily():
    def pipeline(kelvin):
        scene = radiometry.scene_radiance(
            radiometry.planck_radiance(NU, kelvin), radiometry.cloud_transmittance(band(1000, 50)), 280
        )
        beam = radiometry.single_beam_from_radiance(simulate.add_noise(scene, snr=100, seed=3), RESPONSE, EMISSION)
        smooth = radiometry.fourier_filter(
            radiometry.deresolve(radiometry.radiance_from_single_beam(beam, RESPONSE), 4), width=0.2
        )
        return simulate.interferogram_from_spectrum(
            radiometry.resample(smooth, step=2), points=256, zpd_shift=kelvin / 300
        )

    kelvin = xr.DataArray(np.linspace(290, 320, 12).reshape(3, 4), dims=("y", "x"))
    with dask.config.set(scheduler=lambda *args, **kwargs: pytest.fail("computed")):
        lazy = pipeline(kelvin.chunk(y=2, x=3))
    assert lazy.dims == ("opd", "y", "x")
    np.testing.assert_allclose(lazy, pipeline(kelvin), rtol=0, atol=1e-15)


def test_four_classes_are_seeded_and_labelled_truly():
    def make(**more):
        ranges = {
            "analyte_column": (0.1, 0.5),
            "interferent_column": (0.1, 0.5),
            "cloud_temperature": (270, 280),
            "background_temperature": (300, 310),
        }
        return simulate.four_class_dataset(band(950, 20), band(1100, 20), per_class=25, **ranges, **more)

    clean, noisy = make(seed=1), make(seed=1, snr=200)
    xr.testing.assert_identical(noisy, make(seed=1, snr=200))
    assert not clean.equals(make(seed=2))
    dips = radiometry.brightness_temperature(clean.radiance) < clean.background_temperature - 0.1
    np.testing.assert_array_equal(dips.sel(wavenumber=950), ["analyte" in label for label in clean.label.values])
    np.testing.assert_array_equal(dips.sel(wavenumber=1100), ["interferent" in label for label in clean.label.values])
    assert float((noisy - clean).radiance.std()) == pytest.approx(
        float(clean.radiance.mean("sample").max()) / 200, rel=0.02
    )


def test_mistakes_are_named():
    with pytest.raises(HyperftirError, match="kelvin"):
        radiometry.planck_radiance(NU, -5)
    with pytest.raises(HyperftirError, match="resample"):
        radiometry.single_beam_from_radiance(EMISSION, RESPONSE[1:])
    with pytest.raises(HyperftirError, match="sample more often"):
        simulate.interferogram_from_spectrum(EMISSION, points=64, sampling=16)
