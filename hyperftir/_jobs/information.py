"""What a measurement or a store holds, and what `convert` would do with it."""

from pathlib import Path
from typing import Any, NamedTuple

import numpy as np

from hyperftir._agilent.header import read_header
from hyperftir._errors import HyperftirError, byte_size, listing, log
from hyperftir._jobs.planning import conversion_job
from hyperftir._model.labels import has_data
from hyperftir._model.summary import describe_acquisition, describe_image, describe_spectra, describe_tile
from hyperftir._recipe.options import Options
from hyperftir._sources.opening import holds_spectra, locate, open_source
from hyperftir._store.inspection import inspect_store
from hyperftir._store.metadata import is_original
from hyperftir._system.paths import PathLike


class Information(NamedTuple):
    """The same for programs and for people."""

    facts: dict[str, Any]
    lines: dict[str, str]


def information(source: PathLike, background: PathLike | None) -> Information:
    path = locate(source)
    facts, lines = _of_spectra(path) if holds_spectra(path) else _of_measurement(path, background)
    for title, key in (("No data", "tiles_without_data"), ("Not to be trusted", "doubtful_tiles")):
        if facts.get(key):
            lines[title] = listing(facts[key])
    return Information(facts, lines)


def _of_spectra(path: Path) -> Information:
    from hyperftir._cube.reader import open_cube

    cube = open_cube(path)
    status = np.zeros((0, 0)) if cube.tile_status is None else cube.tile_status
    faults: dict[str, list[str]] = {"tiles_without_data": [], "doubtful_tiles": []}
    for y, x in np.argwhere(status):
        faults["doubtful_tiles" if has_data(status[y, x]) else "tiles_without_data"].append(
            describe_tile((y, x), status[y, x])
        )
    size = sum(file.stat().st_size for file in path.rglob("*") if file.is_file())
    facts = {**cube.labels.attrs, "variable": cube.variable, "shape": cube.shape, "bytes": size}
    lines = {"Store": f"{path}: spectra, {byte_size(size)}", **cube.describe()}
    return Information(facts | faults, lines)


def _of_measurement(path: Path, background: PathLike | None) -> Information:
    if path.is_dir() and is_original(path):
        inspect_store(path).refuse_damage()
    try:
        source = open_source(path)
    except HyperftirError:
        if path.is_file():  # what the header says may explain what is wrong with the files
            for key, value in describe_acquisition(read_header(path).acquisition.attrs()).items():
                log.info("%s: %s", key, value)
        raise
    attrs, image = dict(source.labels.attrs), source.grid.image_shape
    facts = {"shape": (len(source.labels.axis), *image), "tiles_without_data": source.fault_messages, **attrs}
    pitch = source.acquisition.pixel_size
    lines = describe_acquisition(attrs) | {"Image": describe_image(image, (pitch, pitch))}
    try:
        job = conversion_job(source, Options(), background)
    except HyperftirError as error:
        return Information(facts | {"convert": None, "problem": str(error)}, lines | {"Cannot convert": str(error)})
    plan = {key: value for key, value in job.labels.attrs.items() if key != "vendor_settings"}
    lines |= describe_spectra(plan, job.labels.axis) | {"Output": f"about {byte_size(job.least_bytes())}"}
    return Information(facts | {"convert": plan | {"bytes": job.least_bytes()}}, lines)
