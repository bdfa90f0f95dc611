"""One sweep's spectra as a labelled dataset."""

import math
from dataclasses import replace
from typing import Any

import xarray as xr

from hyperftir._arrays import is_on_device
from hyperftir._backends.selection import choose
from hyperftir._checks.blocks import BlockReview
from hyperftir._model.labels import ATTRS, MAPS, inherited_attrs, storable
from hyperftir._planner.background import GivenBackground
from hyperftir._planner.operand import Operand
from hyperftir._planner.planner import plan_conversion
from hyperftir._recipe.options import Options
from hyperftir._recipe.plan import plan_for
from hyperftir._xarray.blockwise import apply


def spectra_from(
    sample: Operand, background: GivenBackground, options: Options, stored_phase: Operand | None = None
) -> xr.Dataset:
    conversion = plan_conversion(sample, background, options, stored_phase)
    recipe, array = conversion.recipe, sample.as_array()
    on_device = is_on_device(getattr(array.data, "_meta", array.data))
    backend = choose("cuda" if on_device and options.backend == "auto" else options.backend, plan_for(recipe))
    attrs = {key: value for key, value in sample.attrs.items() if key not in ("long_name", "units")}
    attrs = storable(attrs | replace(conversion, backend=backend).attrs())

    review = BlockReview(
        sample.name,
        attrs["background"],
        is_whole=math.prod(map(len, (array.chunks or ())[1:])) == 1,
        of_agilent=sample.acquisition is not None,
        seeks_sweeps=options.sweeps == "auto",
    )
    values, *maps = apply(conversion, backend, array, review)
    dims, own = array.dims[1:], ATTRS[recipe.variable] | inherited_attrs(recipe.variable, attrs)
    variables: dict[str, Any] = {recipe.variable: (("wavenumber", *dims), values, own)}
    variables |= {name: (dims, image, ATTRS[name]) for name, image in zip(MAPS, maps, strict=True)}
    coords = {name: coord.variable for name, coord in array.coords.items() if "opd" not in coord.dims}
    coords["wavenumber"] = xr.Variable("wavenumber", recipe.wavenumbers, ATTRS["wavenumber"])
    return xr.Dataset(variables, coords, attrs)
