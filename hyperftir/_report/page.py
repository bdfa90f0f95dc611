"""`report`: putting the page together. All text from the measurement goes through `escape`."""

import json
import math
from html import escape
from importlib.resources import files
from pathlib import Path
from string import Template
from typing import Any

import numpy as np

from hyperftir._arrays import Array
from hyperftir._errors import listing
from hyperftir._export.cube import Cube
from hyperftir._export.formats import check_target
from hyperftir._io.atomic import replacing, writing
from hyperftir._io.measurement import Status
from hyperftir._io.sources import PathLike, absolute
from hyperftir._io.store_reading import SpectraStore
from hyperftir._io.summary import describe_store
from hyperftir._report import pictures
from hyperftir._report.quality import Quality, assess
from hyperftir._report.reduction import Reduction, reduce_cube, sample_spectra

# Characters for each kind of picture. With 3 MB of spectra and 0.6 MB of text, a page stays under 10 MB.
_BAND_IMAGES, _MAP, _VISIBLE = 4_200_000, 160_000, 250_000
_MARK = '<meta name="generator" content="hyperftir">'
_VISIBLE_TITLES = {
    "visible": "Visible image",
    "visible_captured": "Visible image",
    "visible_overview": "Visible overview",
}


def report(store: PathLike, output: PathLike | None = None, *, overwrite: bool = False) -> Path:
    """Write one HTML page that shows a store, works offline, and is small enough to mail.

    By default it goes beside the store, as NAME.html. An earlier report is replaced; any other file only
    with `overwrite`. Returns the page's path.
    """
    source = absolute(store)
    output = report_path(source) if output is None else absolute(output)
    cube = Cube(SpectraStore(source))
    check_target(output, source, overwrite or _is_report(output))
    page = _page(cube)
    with writing(output):
        output.parent.mkdir(parents=True, exist_ok=True)
        with replacing(output) as temporary:
            temporary.write_text(page, encoding="utf-8", errors="replace")
    return output


def report_path(store: Path) -> Path:
    return store.with_name(store.name.removesuffix(".zarr") + ".html")


def _is_report(path: Path) -> bool:
    if not path.is_file():
        return False
    with path.open("rb") as file:
        return _MARK.encode() in file.read(400)


def _asset(name: str) -> str:
    return files(__package__).joinpath(name).read_text(encoding="utf-8")


def _page(cube: Cube) -> str:
    sample = sample_spectra(cube)
    quality = assess(cube, sample)
    reduction = reduce_cube(cube, sample)
    acquisition, (bands, height, width) = cube.store.acquisition, cube.shape
    facts = [
        f"{width} × {height} pixels of {cube.pixel_size:g} µm",
        f"{acquisition.tiles_across} × {acquisition.tiles_down} tiles",
        f"{bands} bands, {cube.wavenumbers[0]:.0f}–{cube.wavenumbers[-1]:.0f} cm⁻¹",
        f"acquired {acquisition.acquired[:10]}" if acquisition.acquired else "",
    ]
    return Template(_asset("page.html")).substitute(
        mark=_MARK,
        title=escape(cube.store.path.name.removesuffix(".zarr")),
        facts="".join(f"<li>{escape(fact)}</li>" for fact in facts if fact),
        quality=_quality_figures(cube, quality),
        visible=_visible_figures(cube),
        recipe=_rows(describe_store(cube.store.path)),
        settings=_rows(_vendor_settings(acquisition.vendor_settings)),
        style=_asset("page.css"),
        script=_asset("page.js"),
        data=json.dumps(_viewer_data(cube, reduction), allow_nan=False).replace("<", "\\u003c"),
    )


def _viewer_data(cube: Cube, reduction: Reduction) -> dict[str, Any]:
    images, spectra, kept = reduction.images.mean, reduction.spectra.mean, reduction.spectrum_bands
    scales = [pictures.limits(image) for image in images]
    known = np.isfinite(spectra)
    # Each spectrum has a scale of its own, so that an opaque spot costs the others no digits.
    low, high = (
        spectra.min(axis=0, where=known, initial=np.inf),
        spectra.max(axis=0, where=known, initial=-np.inf),
    )
    with np.errstate(invalid="ignore"):
        codes = np.where(known, np.rint(65534 * np.nan_to_num((spectra - low) / (high - low))), 65535)
    mean = reduction.statistics.mean
    return {
        "quantity": cube.variable.replace("_", " "),
        "size": [cube.shape[2], cube.shape[1]],
        "pixelSize": cube.pixel_size,
        "palette": pictures.palette("viridis").tolist(),
        "noData": pictures.NO_DATA,
        "imageSize": images.shape[:0:-1],
        "imageBinning": reduction.images.factor,
        "imageWavenumbers": cube.wavenumbers[reduction.image_bands].tolist(),
        "imageScales": scales,
        "images": [
            pictures.data_uri(pictures.levels(image, *scale), _BAND_IMAGES // len(images))
            for image, scale in zip(images, scales, strict=True)
        ],
        "firstImage": int(
            np.nan_to_num(np.square(mean * reduction.statistics.deviation))[reduction.image_bands].argmax()
        ),
        "mask": pictures.packed(np.packbits(np.isnan(images).all(axis=0)), "u1"),
        "wavenumbers": pictures.packed(cube.wavenumbers[kept], "<f4"),
        "mean": pictures.packed(mean[kept], "<f4"),
        "deviation": pictures.packed(reduction.statistics.deviation[kept], "<f4"),
        "spectraSize": spectra.shape[:0:-1],
        "spectraBinning": reduction.spectra.factor,
        "spectra": pictures.packed(np.moveaxis(codes, 0, -1), "<u2"),
        "spectraScales": pictures.packed(np.stack([low, high], axis=-1), "<f4"),
    }


def _figure(
    title: str, verdict: str, uri: str, aspect: float, caption: str, scale: str = "", smooth: bool = False
) -> str:
    return (
        f"<figure><h3>{escape(title)}<span>{escape(verdict)}</span></h3>"
        f'<img class="{"smooth" if smooth else ""}" style="aspect-ratio:{aspect:.5g};width:min(100%,{aspect * 340:.0f}px)" '
        f'alt="{escape(title)}" src="{uri}">{scale}<figcaption>{escape(caption)}</figcaption></figure>'
    )


def _quality_figures(cube: Cube, quality: Quality) -> str:
    aspect, quiet = cube.shape[2] / cube.shape[1], "{:.0f} to {:.0f} cm⁻¹".format(*quality.quiet)

    def mapped(title: str, verdict: str, values: Array, colours: str, caption: str) -> str:
        low, high = pictures.limits(values, 1)
        stops = ",".join("rgb({},{},{})".format(*colour) for colour in pictures.palette(colours)[::17])
        scale = f'<div class="scale">{low:.3g}<i style="background:linear-gradient(90deg,{stops})"></i>{high:.3g}</div>'
        return _figure(
            title,
            verdict,
            pictures.data_uri(pictures.coloured(values, low, high, colours), _MAP),
            aspect,
            caption,
            scale,
        )

    def flagged(title: str, verdict: str, values: Array, caption: str) -> str:
        rgb = np.select(
            [values[..., None] > 0, values[..., None] == 0],
            [(196, 42, 42), (228, 240, 233)],
            pictures.NO_DATA,
        )
        return _figure(title, verdict, pictures.data_uri(rgb.astype(np.uint8), _MAP), aspect, caption)

    def summarised(template: str, values: Array, percentiles: list[int]) -> str:
        known = values[np.isfinite(values)]
        return template.format(*np.percentile(known, percentiles)) if known.size else "not measured"

    status = cube.store.tile_status
    faulty = [
        f"{column:04d}_{row:04d} ({Status(status[row, column]).name.lower()})"
        for row, column in np.argwhere(status)
    ]
    seam = "no borders" if math.isnan(quality.border_step) else f"{quality.border_step:.1e}"
    return "".join(
        [
            mapped("Noise", summarised("median {:.1e}", quality.noise, [50]), quality.noise, "magma", f"RMS about a straight line from {quiet}, where the pixels differ least."),
            mapped(
                "Seams", seam, quality.baseline, "cividis",
                f"The baseline from {quiet}. The figure is its RMS step across tile borders. Inside tiles that step is {quality.inner_step:.1e}.",
            ),
            mapped("ZPD", summarised("{:+.2f} to {:+.2f}", quality.zpd, [1, 99]), quality.zpd, "coolwarm", "Samples from its nominal place. Under the agilent preset, steps between tiles make seams."),
            flagged("Dead pixels", f"{quality.dead_pixels:,}", quality.dead, "Red marks where a pixel gave no signal, in the sample or the background."),
            flagged("Missing tiles", f"{len(faulty)} of {status.size}", status.astype(np.float32), f"No data: {listing(faulty)}." if faulty else "Every tile is complete."),
        ]
    )  # fmt: skip


def _visible_figures(cube: Cube) -> str:
    figures = []
    for image in cube.store.visible:
        (top, bottom), (left, right) = ((axis[0], axis[-1]) for axis in (image.y, image.x))
        step = 1 + max(image.rgb.shape) // 1400
        uri = pictures.data_uri(np.ascontiguousarray(image.rgb[::step, ::step]), _VISIBLE)
        caption = f"x from {left:.0f} to {right:.0f} µm, y from {top:.0f} to {bottom:.0f} µm."
        figures.append(
            _figure(
                _VISIBLE_TITLES[image.name],
                "",
                uri,
                image.rgb.shape[1] / image.rgb.shape[0],
                caption,
                smooth=True,
            )
        )
    return "".join(figures)


def _vendor_settings(text: str) -> dict[str, str]:
    steps = [step for method in json.loads(text).values() for step in method.items()]
    return {
        f"{name}: {key}": value
        for name, settings in steps
        for key, value in settings.items()
        if value.strip()
    }


def _rows(table: dict[str, str]) -> str:
    rows, room = [], 200_000
    for key, value in table.items():
        rows.append(f"<tr><th>{escape(key[:200])}</th><td>{escape(value[:2000])}</td></tr>")
        room -= len(rows[-1].encode(errors="replace"))
        if room < 0:
            break
    return "".join(rows)
