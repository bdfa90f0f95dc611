"""Labelled data sets for training and testing gas detectors."""

import numpy as np
import xarray as xr

from hyperftir._errors import HyperftirError
from hyperftir.radiometry import (
    cloud_transmittance,
    planck_radiance,
    scene_radiance,
    single_beam_from_radiance,
)
from hyperftir.radiometry._labels import Field, same_axes
from hyperftir.simulate._interferogram import add_noise

# Whether each class holds the analyte and the interferent
_CLASSES = {"analyte": (1, 0), "analyte with interferent": (1, 1), "interferent": (0, 1), "blank": (0, 0)}
Range = tuple[float, float]


def four_class_dataset(
    analyte: xr.DataArray,
    interferent: xr.DataArray,
    *,
    per_class: int,
    analyte_column: Range,
    interferent_column: Range,
    cloud_temperature: Range,
    background_temperature: Range,
    snr: float | None = None,
    atmosphere: Field = 1.0,
    emissivity: Field = 1.0,
    responsivity: Field = 1.0,
    self_emission: Field = 0.0,
    seed: int = 0,
) -> xr.Dataset:
    """Scenes of four classes: analyte, analyte with interferent, interferent and blank.

    `analyte` and `interferent` are absorptivities on one axis. Columns (concentration times path) and
    temperatures (kelvin) are drawn uniformly from their ranges. The result has `radiance` and `single_beam`
    along `sample`, with the `label` and each drawn value as coordinates.

    Examples
    --------
    >>> gas = xr.DataArray([0.0, 1e-3, 0.0], {"wavenumber": [900.0, 950.0, 1000.0]})
    >>> columns = {"analyte_column": (10, 100), "interferent_column": (10, 100)}
    >>> kelvin = {"cloud_temperature": (280, 290), "background_temperature": (300, 310)}
    >>> four_class_dataset(gas, gas.roll(wavenumber=1), per_class=5, **columns, **kelvin).sizes["sample"]
    20
    """
    if per_class < 1:
        raise HyperftirError(f"per_class must be at least 1, not {per_class}.")
    rng = np.random.default_rng(seed)
    present = np.repeat(list(_CLASSES.values()), per_class, axis=0)

    def drawn(bounds: Range) -> xr.DataArray:
        return xr.DataArray(rng.uniform(min(bounds), max(bounds), len(present)), dims="sample")

    truth = {
        "analyte_column": drawn(analyte_column) * present[:, 0],
        "interferent_column": drawn(interferent_column) * present[:, 1],
        "cloud_temperature": drawn(cloud_temperature),
        "background_temperature": drawn(background_temperature),
    }
    with same_axes():
        cloud = cloud_transmittance(analyte * truth["analyte_column"] + interferent * truth["interferent_column"])
    behind = planck_radiance(analyte.wavenumber, truth["background_temperature"], emissivity=emissivity)
    radiance = scene_radiance(behind, cloud, truth["cloud_temperature"], atmosphere=atmosphere)
    if snr is not None:
        radiance = add_noise(radiance, snr=snr, seed=seed)
    return xr.Dataset(
        {
            "radiance": radiance,
            "single_beam": single_beam_from_radiance(radiance, responsivity, self_emission),
        },
        {"label": ("sample", np.repeat(list(_CLASSES), per_class)), **truth},
        {"seed": seed},
    )
