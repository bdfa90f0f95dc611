"""The options that several commands share, and those of `convert` in the groups of its help."""

import inspect
from collections.abc import Callable
from inspect import Parameter
from pathlib import Path
from typing import Annotated, Any, NamedTuple, get_args

import typer

from hyperftir._recipe import options as choices


def option(*names: str, help: str, metavar: str | None = None) -> Any:
    return typer.Option(*names, help=help, metavar=metavar, show_default=False)


def argument(metavar: str, help: str) -> Any:
    return typer.Argument(metavar=metavar, help=help, show_default=False)


Input = Annotated[Path, argument("INPUT", "Any file of a measurement, its folder, or a store.")]
Store = Annotated[Path, argument("STORE", "A store made by convert, or any Zarr store of a cube.")]
Json = Annotated[bool, option("--json", help="Print JSON.")]


class Option(NamedTuple):
    """An option of `convert`. It is named after the function's keyword, unless it has other `names`."""

    kind: Any
    metavar: str | None
    help: str
    names: tuple[str, ...] = ()


def _switch(help: str) -> Option:
    return Option(bool, None, help)


def _one_of(literal: Any) -> str:
    return ", ".join(get_args(literal))


GROUPS = {
    "Everyday options": {
        "background": Option(Path, "FILE", "Default: the one that the header names.", ("-b", "--background")),
        "preset": Option(str, "NAME", "agilent matches the vendor, and is the default; precise removes seams."),
        "wavenumber_range": Option(tuple[float, float], "LOW HIGH", "Keep these wavenumbers (cm-1).", ("--range",)),
        "region": Option(tuple[int, int, int, int], "X Y WIDTH HEIGHT", "Keep these pixels, from 0 at the top left."),
        "tolerance": Option(float, "T", "Round within T, as in 5e-4, for a far smaller store. Default: exact."),
        "recipe": Option(Path, "FILE|STORE", "Options and steps from a TOML file, or as an earlier store had them."),
        "report": _switch("Write NAME.html beside each store."),
        "overwrite": _switch("Replace a finished output, once the new one is complete."),
        "dry_run": _switch("Show the plan and the output sizes, and write nothing."),
        "strict": _switch("Refuse faulty tiles and doubtful backgrounds, which otherwise get a warning."),
    },
    "Steps on the spectra, in this order": {
        "remove_gases": _switch("Subtract each tile's water vapour and CO2, as the background shows them."),
        "gas_reference": Option(Path, "FILE", "For that: another background, or the absorbance of air as text."),
        "bin": Option(int, "N", "Take the means of N x N pixels."),
        "denoise": _switch("Rebuild the spectra from principal components, keeping rare pixels."),
        "components": Option(int, "N", "With --denoise: so many. Default: found from the data."),
        "compact": _switch("With --denoise: store only the scores and the loadings."),
        "steps": Option(list[str], "STEP", 'Any step, as in "savgol window=13". May be repeated.', ("--step",)),
    },
    "The transform (by default, as the header says)": {
        "quantity": Option(str, "NAME", f"{_one_of(choices.Quantity)}. Default: absorbance."),
        "apodization": Option(
            str, "NAME", f"{', '.join(choices.WINDOWS)}. The last two take a number, as in kaiser:6."
        ),
        "phase": Option(str, "NAME", f"{_one_of(choices.Phase)}."),
        "zero_fill": Option(int, "N", "1 is the next power of two, 2 twice that, 4 ..."),
        "resolution": Option(float, "CM-1", "Lower the resolution by cutting the interferogram."),
        "phase_resolution": Option(float, "CM-1", "The resolution at which the phase is measured."),
        "zpd": Option(str, "WHERE", "The zero path difference: header, search, or a sample's index."),
        "ramp": Option(bool | None, None, "Default: on for single-sided interferograms.", ("--ramp/--no-ramp",)),
        "vendor_spectra": _switch("Take the vendor's own spectra, even where there are interferograms."),
    },
    "The detector's faults": {
        "despike": _switch("Repair single samples that a pixel's neighbours lack."),
        "linearize": _switch("Measure each pixel's non-linearity in the background, and correct it."),
    },
    "Interferograms as text": {
        "laser_wavenumber": Option(float, "CM-1", "The reference laser, such as 15798."),
        "sampling": Option(float, "N", "The laser's zero crossings per sample."),
        "sweeps": Option(str, "auto|1|2", "2 if a forward and a backward sweep lie end to end."),
    },
    "Runs that nobody watches": {
        "min_age": Option(float, "MINUTES", "A measurement whose files are younger is left waiting."),
        "watch": _switch("Keep running, and convert each measurement once it is whole, or quiet for --min-age (30)."),
        "trust_finished": _switch("Judge finished stores by their manifests and sizes, without reading them."),
        "as_json": Option(bool, None, "Print the rows as one JSON document.", ("--json",)),
        "quiet": _switch("Print only problems."),
    },
    "Where the work runs": {
        "backend": Option(str, "NAME", f"{_one_of(choices.Backend)}. Default: auto."),
        "workers": Option(int, "N", "Local threads. Default: one for each core, up to 8."),
        "scheduler": Option(str, "ADDRESS", "Use a running Dask cluster."),
    },
    "Jobs in a batch system": {
        "cluster": Option(str, "SYSTEM", "Submit workers through slurm, pbs, lsf or sge."),
        "jobs": Option(int, "N", "How many jobs. Default: 1."),
        "queue": Option(str, "NAME", "The queue or partition."),
        "account": Option(str, "NAME", "The account to charge."),
        "walltime": Option(str, "HH:MM:SS", "Each job's time limit."),
        "cores": Option(int, "N", "Cores per job. Default: 4."),
        "memory": Option(str, "SIZE", "Memory per job, such as 16GB."),
        "gpus": Option(int, "N", "GPUs per job, with one worker each."),
        "interface": Option(str, "NAME", "The network interface, such as ib0."),
    },
}
OPTIONS = {keyword: flag for group in GROUPS.values() for keyword, flag in group.items()}


def taking(*keywords: str) -> Callable[[Callable[..., None]], Callable[..., None]]:
    """Give a command these of the OPTIONS, which it gets in its last parameter, `**options`."""

    def decorate(command: Callable[..., None]) -> Callable[..., None]:
        *parameters, _ = inspect.signature(command).parameters.values()
        for keyword in keywords:
            kind, metavar, help, names = OPTIONS[keyword]
            declared = option(*names or [f"--{keyword.replace('_', '-')}"], help=help, metavar=metavar)
            default = False if kind is bool else None
            annotation = Annotated[kind, declared]  # type: ignore[valid-type]
            parameters.append(Parameter(keyword, Parameter.KEYWORD_ONLY, default=default, annotation=annotation))
        command.__signature__ = inspect.Signature(parameters)  # type: ignore[attr-defined]
        return command

    return decorate
