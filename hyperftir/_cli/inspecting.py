"""The commands that only look: info, compare and doctor."""

import json
from dataclasses import asdict
from pathlib import Path
from typing import Annotated, Any

import typer

from hyperftir._cli import options as o
from hyperftir._cli.console import note, say, show_lines
from hyperftir._errors import HyperftirError, byte_size, listing
from hyperftir._recipe.options import Options

# What the real files are matched to, in absorbance and as a fraction of a single beam
_AGREEMENT = {"absorbance": 5e-5, "single-beam": 5e-4}


def info(source: o.Input, background: o.Background = None, as_json: o.Json = False) -> None:
    """Show what a measurement or a store holds, and what convert would do."""
    from hyperftir._io.labels import SPECTRA
    from hyperftir._io.sources import locate
    from hyperftir._io.store_reading import store_content

    path = locate(source)
    facts, lines = _spectra_info(path) if store_content(path) == SPECTRA else _measurement_info(path, background)
    if facts.get("tiles_without_data"):
        lines["No data"] = listing(facts["tiles_without_data"])
    if as_json:
        if "vendor_settings" in facts:
            facts["vendor_settings"] = json.loads(facts["vendor_settings"])
        say(json.dumps(facts, indent=2))
    else:
        show_lines(lines)


def _spectra_info(path: Path) -> tuple[dict[str, Any], dict[str, str]]:
    import numpy as np

    from hyperftir._io.measurement import Status
    from hyperftir._io.store_reading import SpectraStore, group_attrs
    from hyperftir._io.summary import describe_store

    facts = group_attrs(path)
    if (path / "tile_status").exists():
        store = SpectraStore(path)
        status = store.tile_status
        faults = [f"{x:04d}_{y:04d} was {Status(status[y, x]).name.lower()}" for y, x in np.argwhere(status)]
        facts |= {"variable": store.variable, "shape": store.cube.shape, "tiles_without_data": faults}
    facts["bytes"] = sum(file.stat().st_size for file in path.rglob("*") if file.is_file())
    return facts, {"Store": f"{path}: spectra, {byte_size(facts['bytes'])}", **describe_store(path)}


def _measurement_info(path: Path, background: Path | None) -> tuple[dict[str, Any], dict[str, str]]:
    from hyperftir._io.agilent_header import read_header
    from hyperftir._io.sources import open_measurement
    from hyperftir._io.summary import describe_acquisition, describe_recipe
    from hyperftir._jobs.job import plan_conversion

    try:
        measurement = open_measurement(path)
    except HyperftirError:
        if path.is_file():  # what the header says may explain what is wrong with the files
            for key, value in describe_acquisition(
                {"source": str(path), **read_header(path).acquisition.attrs()}
            ).items():
                note(f"{key}: {value}")
        raise
    acquisition = measurement.acquisition
    facts: dict[str, Any] = {
        "source": str(path),
        "shape": (acquisition.points, *acquisition.image_shape),
        "tiles_without_data": measurement.fault_messages,
        **acquisition.attrs(),
    }
    lines = describe_acquisition(facts)
    try:
        job = plan_conversion(measurement, Options(), background)
    except HyperftirError as error:
        return facts | {"convert": None, "problem": str(error)}, lines | {"Cannot convert": str(error)}
    assert job.recipe is not None and job.background is not None
    size = job.least_bytes(len(measurement.tiles))
    plan = {**job.recipe.attrs(), "background": str(job.background.path), "bytes": size}
    return facts | {"convert": plan}, lines | describe_recipe(plan) | {"Output": f"about {byte_size(size)}"}


def compare(
    source: o.Input,
    background: o.Background = None,
    tiles: Annotated[int, typer.Option(min=1, metavar="N", help="How many tiles to sample.")] = 4,
    backend: o.Backend = "auto",
    as_json: o.Json = False,
) -> None:
    """Compare our spectra with the vendor's own, where those lie beside the measurement.

    The agilent preset was fitted on one geometry. This checks it on your instrument.
    """
    Options(backend=backend)
    from hyperftir._jobs import comparison

    result = comparison.compare(source, background, tiles, backend)
    if as_json:
        say(json.dumps(asdict(result), indent=2))
        return
    unit = "absorbance" if result.quantity == "absorbance" else "of the single beam's peak"
    lines = {
        "Compared": f"{result.values:,} values in {result.tiles} tile(s)",
        "Largest difference": f"{result.largest:.2e} {unit}, at {result.largest_at:.1f} cm-1",
        "Typical (median)": f"{result.typical:.2e} {unit}",
    }
    if result.largest_where_clear < result.largest:
        lines[f"Largest below absorbance {comparison.CLEAR:g}"] = f"{result.largest_where_clear:.2e}"
    if result.only_one_has:
        lines["NaN in only one of the two"] = f"{result.only_one_has:,} values"
    limit = _AGREEMENT[result.quantity]
    lines["Verdict"] = (
        f"{'within' if result.largest <= limit else 'beyond'} the {limit:g} to which the recipe was fitted"
    )
    show_lines(lines)


def doctor() -> None:
    """Show which backends work here, each checked against the reference."""
    import platform
    from importlib import metadata

    from hyperftir._backends import selection, self_check
    from hyperftir._version import __version__

    lines = {"hyperftir": __version__, "Python": f"{platform.python_version()} on {platform.platform()}"}
    packages = {(found.name or "").lower(): found.version for found in metadata.distributions()}
    wanted = ("numpy", "scipy", "numba", "xarray", "dask", "distributed", "dask-jobqueue", "zarr")
    lines["Packages"] = ", ".join(
        f"{name} {packages[name]}" for name in sorted(packages) if name in wanted or name.startswith("cupy")
    )
    lines["Vector instructions"], lines["GPUs"] = "unknown", "none in use"
    if selection.obstacle("cpu") is None:
        from hyperftir._backends.cpu.simd import describe_vectors

        lines["Vector instructions"] = describe_vectors()
    if selection.obstacle("cuda") is None:
        from hyperftir._backends.cuda.probe import describe_devices

        lines["GPUs"] = "; ".join(describe_devices())
    wrong = False
    for name in ("cuda", "cpu", "numpy"):
        if cause := selection.obstacle(name):
            lines[f"Backend {name}"] = f"not available: {cause}"
            continue
        run = selection.runner(name)
        error = self_check.error_against_reference(run)
        wrong |= not error <= self_check.TOLERANCE
        verdict = f"{'works' if error <= self_check.TOLERANCE else 'WRONG'}, {error:.1e} absorbance from the reference"
        speed = f"{self_check.pixels_per_second(run):,.0f} pixels per second on one thread (2056 points)"
        lines[f"Backend {name}"] = f"{'is the reference' if name == 'numpy' else verdict}; {speed}"
    show_lines(lines)
    if wrong:
        raise HyperftirError(
            "A backend gives wrong numbers on this machine. Use --backend numpy, and report this output."
        )
