"""What the page must know of a cube before it draws anything, whichever source then feeds it."""

import base64
import hashlib
from pathlib import Path
from typing import Any

import numpy as np
from numpy.lib.stride_tricks import sliding_window_view

from hyperftir._arrays import Array, percentiles
from hyperftir._export.colours import distinct_colours, legend_of, palette
from hyperftir._model.bands import usual_step
from hyperftir._model.cube import Cube, VisibleImage
from hyperftir._model.labels import Labels, Status, has_data
from hyperftir._model.moments import moments
from hyperftir._model.nature import LIGHT
from hyperftir._model.options import RATIOS
from hyperftir._model.pixels import NO_LIGHT, SATURATED_ABSORBANCE
from hyperftir._model.quantities import absorbance_of, full_light
from hyperftir._model.summary import describe_image
from hyperftir._regions.polygons import centres_in_the_image
from hyperftir._viewer.examples import examples_in

MOST_MARKS = 2000
_COLOUR_MAPS = {"viridis": "viridis", "magma": "magma", "grey": "gray", "turbo": "turbo", "blue to red": "RdBu_r"}
# Made with the other imports, so that a browser that asks for its page does not wait for Matplotlib's
_PALETTES = {name: palette(own) for name, own in _COLOUR_MAPS.items()}
# In cm-1: what is narrower than this is a band, and not the baseline. And where CO2 absorbs.
_BAND_WIDTH, _CO2 = 240, (2270, 2420)


def packed(array: Array, dtype: str) -> str:
    return base64.b64encode(np.ascontiguousarray(array, dtype).data).decode()


def title_of(path: Path) -> str:
    """The name of a store, or of a measurement by its header."""
    return path.stem if path.is_file() else path.name.removesuffix(".zarr")


def facts_of(cube: Cube) -> list[str]:
    """List the facts about a cube that head its page, in a few words each."""
    facts = [
        describe_image(cube.shape[1:], cube.labels.pitch).replace(" x ", " × "),
        "{1} × {0} tiles".format(*(len(np.unique(along)) for along in cube.labels.tile_numbers))
        if cube.labels.tile_numbers
        else "",
        f"{cube.shape[0]} bands, {cube.wavenumbers[0]:.0f}–{cube.wavenumbers[-1]:.0f} cm⁻¹"
        if cube.labels.has_spectra
        else "maps only",
        "the vendor's spectra" if cube.labels.attrs.get("spectra_made_by") == "vendor" else "",
        f"acquired {cube.labels.acquisition.acquired[:10]}"
        if cube.labels.acquisition and cube.labels.acquisition.acquired
        else "",
    ]
    return [fact for fact in facts if fact]


def about(cube: Cube, sample: Array, visible: list[VisibleImage]) -> dict[str, Any]:
    """Describe a cube for the page, as JSON.

    Places are (x, y, width, height) in pixels, and the `sample` is (bands, pixels).
    """
    pitch = np.array(cube.labels.pitch or (1, 1))[::-1]
    corner = np.array([cube.labels.x[0], cube.labels.y[0]]) - pitch / 2 if cube.labels.pitch else np.zeros(2)
    nature = cube.labels.nature
    stored = cube.labels.arrays_of({name: name for name in cube.maps})
    overlay = None
    if visible and cube.labels.pitch:
        overlay = [*((visible[0].corner[::-1] - corner) / pitch).tolist(), *(visible[0].size[::-1] / pitch).tolist()]
    return {
        "quantity": ("modulus of " if cube.labels.dtype == "complex64" else "") + cube.labels.long_name,
        "size": [cube.shape[2], cube.shape[1]],
        "unit": "µm" if cube.labels.pitch else "pixels",
        "pixelSize": pitch.tolist(),
        "corner": corner.tolist(),
        "palettes": {name: packed(colours, "u1") for name, colours in _PALETTES.items()},
        "classColours": distinct_colours(24).tolist(),
        "identity": _identity(cube),
        "inTheImage": _placing(cube),
        # Whether the sample has higher values than the substrate, or lower, or either
        "polarity": 0 if nature.derivative else -1 if nature.quantity in LIGHT else 1,
        "stacks": {name: layers for name, _, _, layers in stored if layers[2:]},
        "examplesOf": (examples_in(cube) or [None])[0],
        "overlay": overlay,
        **about_the_bands(cube, sample),
        "maps": [about_a_map(cube, name) for name in cube.maps],
        "firstMap": first_map(cube),
        "faults": faulty_tiles(cube),
    }


def _identity(cube: Cube) -> str:
    """What the browser keeps a slide's unsaved annotations under. All stores of one measurement share it."""
    labels = cube.labels
    taken = labels.acquisition
    facts = labels.attrs.get("source", cube.path), taken.acquired if taken else labels.image_shape
    return hashlib.sha256(ascii(facts).encode()).hexdigest()[:16]


def _placing(cube: Cube) -> list[list[float]]:
    """Return the cube's corner and pixel size along x and y, in the unbinned pixels in which annotations are drawn."""
    placing = []
    for centres in reversed(centres_in_the_image(cube.labels)):
        size = float(np.ptp(centres) / (len(centres) - 1)) if len(centres) > 1 else 1.0
        placing.append([float(centres[0]) - size / 2, size or 1.0])
    return placing


def first_map(cube: Cube) -> str | None:
    """The map on which a page opens: one of several classes, unless none of those occurs. None stands for a band."""
    several = [
        name for name, it in cube.class_maps.items() if len(it.classes.keys() - {it.none}) > 1 and not it.is_detail
    ]
    name = cube.main_classes or next(reversed(several), None)
    if name and any((cube.class_counts(name) or {0: 1}).values()):
        return name
    return None if cube.labels.has_spectra else name or next(iter(cube.own_maps), None)


def about_the_bands(cube: Cube, sample: Array) -> dict[str, Any]:
    """The band on which a page opens, and the range to which its plots are scaled."""
    if not cube.labels.has_spectra:
        return {}
    sample = sample if sample.size else np.zeros((cube.shape[0], 1))
    return {
        "firstBand": cube.wavenumbers[strongest_band(cube.labels, sample)],
        "soundRange": cube.wavenumbers[sound_bands(sample, cube.title == "absorbance")][[0, -1]].tolist(),
    }


def about_a_sample(cube: Cube, sample: Array) -> dict[str, Any]:
    """The axis, and what some (bands, pixels) tell of the cube's spectra, for a page that has a server."""
    count, mean, squares = moments(sample)
    count[count == 0] = np.nan
    return {
        "wavenumbers": packed(cube.wavenumbers if cube.labels.has_spectra else np.empty(0), "<f8"),
        "mean": packed(mean + 0 * count, "<f4"),
        "deviation": packed(np.sqrt(squares / count), "<f4"),
        # A sample of a tiny image has some pixels twice.
        "sampled": min(sample.shape[1], cube.shape[1] * cube.shape[2]),
    }


def listed_classes(cube: Cube, name: str) -> dict[int, str]:
    """A map's classes by their values, without any that a table of counts shows to have no pixel."""
    classes, counts = cube.labels.results[name].classes, cube.class_counts(name)
    return {value: words for value, words in classes.items() if counts.get(value, 1)} or classes


def about_a_map(cube: Cube, name: str) -> dict[str, Any]:
    """A map's title and units, and if it is a class map, the value, name and colour of each class."""
    result = cube.labels.results[name]
    listed = listed_classes(cube, name)
    return {
        "name": name,
        "title": str(result.attrs.get("long_name", name))[:200],
        "units": str(result.attrs.get("units", ""))[:40],
        "classes": [[value, words, colour] for value, words, colour in legend_of(result) if value in listed],
        "none": result.none if result.classes else None,
    }


def faulty_tiles(cube: Cube, beyond: Status = Status.MISSING) -> list[dict[str, Any]]:
    """List the tiles that were damaged or doubtful when the cube was made. Others are simply without data."""
    if cube.tile_status is None or cube.labels.tile_numbers is None:
        return []
    marks = []
    for place in np.argwhere(cube.tile_status > beyond)[:MOST_MARKS]:
        (top, bottom), (left, right) = (
            np.searchsorted(numbers, [at, at + 1]).tolist()
            for numbers, at in zip(cube.labels.tile_numbers, place, strict=True)
        )
        status = Status(cube.tile_status[*place])
        words = status.name.lower().replace("_", " ") if has_data(status) else "damaged"
        if bottom > top and right > left:
            marks.append({"box": [left, top, right - left, bottom - top], "words": words})
    return marks


def _known(sample: Array) -> Array:
    return sample if np.isfinite(sample).all() else np.nan_to_num(sample)


def strongest_band(labels: Labels, sample: Array) -> int:
    """Choose the band that shows the sample best: in some pixels it stands far out of the baseline and the noise."""
    wavenumbers, known = labels.axis, _known(sample)
    if len(known) < 8:
        return int(np.ptp(known, axis=1).argmax())
    # Against the line between two bands at some distance, which is none at the axis's ends
    bands = np.arange(len(known))
    reach = np.minimum(max(1, round(_BAND_WIDTH / 2 / (usual_step(wavenumbers) or 1))), np.minimum(bands, bands[::-1]))
    heights = known - (known[bands - reach] + known[bands + reach]) / 2
    # A band is further from the median spectrum's own level than the flanks beside it are.
    heights = np.minimum(abs(heights), abs(known - percentiles(known, 50, axis=0)))
    # A narrow band is rough too, so the noise is taken from all around it.
    roughness = np.pad(abs(np.diff(known, 2, axis=0)).mean(axis=1), 1 + reach.max(), "edge")
    noise = percentiles(sliding_window_view(roughness, 2 * reach.max() + 1), 50)
    noise = np.max([noise[bands - reach], noise, noise[bands + reach]], axis=0)
    scores = np.subtract(*percentiles(heights, [99.7, 2])) - 5 * noise
    is_sound = np.zeros(len(known), bool)
    is_sound[sound_bands(sample, is_absorbance=False)] = True
    is_sound &= (wavenumbers < _CO2[0]) | (wavenumbers > _CO2[1])
    # A band that is saturated in many pixels shows little, and so do its flanks.
    if labels.nature.quantity == "transmittance" and not labels.nature.is_rescaled:
        known = absorbance_of(known, full_light(known))
    if labels.nature.quantity in RATIOS and not (labels.nature.derivative or labels.nature.scale):
        saturated = wavenumbers[(known > SATURATED_ABSORBANCE).mean(axis=1) > 0.1]
        is_sound &= (abs(wavenumbers[:, None] - saturated) > _BAND_WIDTH / 4).all(axis=1)
    return int(np.where(is_sound | ~is_sound.any(), scores, -np.inf).argmax())


def sound_bands(sample: Array, is_absorbance: bool) -> slice:
    """Find the bands that a plot should scale to: all but the ends where the light fails, and noise takes over."""
    count = len(sample)
    if count < 32:
        return slice(0, count)
    known = _known(sample)
    # Even a narrow band leaves little in the fourth differences, and noise leaves eight times itself.
    noise = np.pad(percentiles(abs(np.diff(known, 4, axis=0)), 90) / 8, 2, "edge")
    if is_absorbance and known.max() <= 2 * NO_LIGHT:
        noise[(known >= NO_LIGHT).mean(axis=1) > 0.1] = NO_LIGHT
    reach = max(2, count // 100)
    noise = sliding_window_view(np.pad(noise, reach, "edge"), 2 * reach + 1).max(axis=1)
    is_quiet = noise <= 4 * np.percentile(noise, 25)
    height = np.ptp(percentiles(known[is_quiet].ravel(), [1, 99.9]))
    first, last = np.flatnonzero(is_quiet | (noise < 0.02 * height))[[0, -1]].tolist()
    return slice(first, last + 1)
