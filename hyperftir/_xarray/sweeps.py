"""Traces that hold a forward and a backward sweep end to end, as Bruker's OPUS saves them.

The two have different phases, so each is transformed alone and their single beams are averaged.
"""

from dataclasses import replace

import numpy as np
import xarray as xr

from hyperftir._checks.traces import few_traces, find_sweeps, halves
from hyperftir._errors import HyperftirError, log
from hyperftir._model.labels import ATTRS
from hyperftir._planner.background import GivenBackground
from hyperftir._planner.labelled import Labelled, interferograms_of, spectra_of
from hyperftir._planner.operand import Operand
from hyperftir._planner.planner import nominal_zpd, plan_conversion
from hyperftir._planner.screening import screen_background
from hyperftir._recipe.options import RATIOS, Options
from hyperftir._recipe.plan import OPAQUE_ABSORBANCE, OPAQUE_TRANSMITTANCE
from hyperftir._xarray.dataset import spectra_from

_SWEEP = "hyperftir_sweep"


def spectra_of_sweeps(
    sample: Operand,
    background: GivenBackground,
    options: Options,
    stored_phase: Operand | None = None,
    *,
    share_sides: bool = False,
) -> xr.Dataset:
    """With `share_sides`, a sample and a background of different lengths are cut to the sides that they share."""
    wanted = options.quantity in RATIOS or (options.phase == "stored" and stored_phase is None)
    operands = [sample]
    if isinstance(background, Labelled) and "opd" in background.dims and wanted:
        operands.append(interferograms_of(background, "background"))
    counts = [_count(operand, options) for operand in operands]
    if max(counts) == 1 and not (share_sides and len({len(operand.as_array()) for operand in operands}) > 1):
        return spectra_from(sample, background, options, stored_phase)

    traces = _on_one_axis(operands, counts, options)
    centred = replace(options, zpd="header", sweeps=1)
    if max(counts) == 1:
        one_each = [trace.squeeze(_SWEEP) for trace in traces]
        return spectra_from(interferograms_of(one_each[0], "sample"), one_each[1], centred, stored_phase)
    if options.quantity == "phase" or options.phase == "none" or stored_phase:
        raise HyperftirError(
            f"{sample.name}: holds two sweeps, and each has a phase of its own. Give one half of the trace."
        )
    for operand, count in zip(operands, counts, strict=True):
        if count == 2:
            log.info("%s: holds a forward and a backward sweep, so their single beams are averaged.", operand.name)
    return _averaged(traces, traces[1] if len(traces) > 1 else background, centred).assign_attrs(sweeps=counts[0])


def _count(operand: Operand, options: Options) -> int:
    if options.sweeps != "auto":
        return 1 if operand.acquisition else int(options.sweeps)  # the planner refuses two for Agilent's data
    array = operand.as_array()
    in_memory = array.chunks is None and isinstance(array.data, np.ndarray) and array.size
    return 2 if in_memory and not operand.acquisition and find_sweeps(few_traces(array.data)) else 1


def _on_one_axis(operands: list[Operand], counts: list[int], options: Options) -> list[xr.DataArray]:
    """Every sweep with its own ZPD at zero and its long side last, and all cut to the same two sides."""
    centred: list[list[tuple[xr.DataArray, int]]] = []
    for operand, count in zip(operands, counts, strict=True):
        array = operand.as_array()
        centred.append([])
        for number, part in enumerate(halves(len(array)) if count == 2 else [slice(None)]):
            # An index that the user gives can only be the first sweep's.
            how = options if number == 0 and not isinstance(options.zpd, str) else replace(options, zpd="search")
            sweep = array[part]
            zpd = round(nominal_zpd(replace(operand, data=sweep), how))
            if not 0 <= zpd < len(sweep):
                raise HyperftirError(f"{operand.name}: sample {zpd} is outside its {len(sweep)}. Use --zpd search.")
            centred[-1].append((sweep[::-1], len(sweep) - 1 - zpd) if 2 * zpd >= len(sweep) else (sweep, zpd))
    sweeps = [sweep for of_one in centred for sweep in of_one]
    before, after = min(zpd for _, zpd in sweeps), min(len(sweep) - 1 - zpd for sweep, zpd in sweeps)
    if before + after + 1 < 0.9 * max(len(sweep) for sweep, _ in sweeps):
        names = " and ".join(operand.name for operand in operands)
        log.warning("%s: cut to the %d + 1 + %d points about the ZPD that every sweep has.", names, before, after)
    traces = []
    for operand, of_one in zip(operands, centred, strict=True):
        assert operand.sampling is not None
        parts = [sweep[zpd - before : zpd + after + 1].drop_vars("opd") for sweep, zpd in of_one]
        opd = np.arange(-before, after + 1) * operand.sampling.step
        traces.append(xr.concat(parts, _SWEEP, coords="minimal", compat="override").assign_coords(opd=opd))
    return traces


def _averaged(traces: list[xr.DataArray], background: GivenBackground, options: Options) -> xr.Dataset:
    """The mean single beam of the sample, over that of the background."""
    sample, is_ratio = interferograms_of(traces[0], "sample"), options.quantity in RATIOS
    phase = None
    if is_ratio and len(traces) > 1:
        own = replace(options, quantity="single-beam", phase="mertz" if options.phase == "stored" else options.phase)
        empty = interferograms_of(traces[1], "background")
        screen_background(empty, plan_conversion(empty, None, own).recipe)
        background = _mean(spectra_from(empty, None, own))
        if options.phase == "stored":
            measuring = replace(own, quantity="phase", apodization=None, ramp=None)
            phase = spectra_of(spectra_from(empty, None, measuring), "phase", "background")
    # Every sweep is divided by the same mean, so the mean of the ratios is the ratio of the means.
    linear = replace(options, quantity="transmittance") if is_ratio else options
    result = _mean(spectra_from(sample, background, linear, phase))
    if options.quantity != "absorbance":
        return result
    light = result.transmittance
    absorbance = xr.where(
        light <= OPAQUE_TRANSMITTANCE, np.float32(OPAQUE_ABSORBANCE), -xr.ufuncs.log10(light.clip(OPAQUE_TRANSMITTANCE))
    )
    absorbance.attrs = dict(ATTRS["absorbance"])
    return result.rename(transmittance="absorbance").assign(absorbance=absorbance).assign_attrs(quantity="absorbance")


def _mean(sweeps: xr.Dataset) -> xr.Dataset:
    flags = sweeps.pixel_flags
    either = flags.isel({_SWEEP: 0}) | flags.isel({_SWEEP: -1})
    mean = sweeps.drop_vars("pixel_flags").mean(_SWEEP, skipna=False, keep_attrs=True)
    return mean.assign(pixel_flags=either.assign_attrs(ATTRS["pixel_flags"]))
