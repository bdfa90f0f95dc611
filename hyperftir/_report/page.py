"""`report`: putting the page together. All text from the measurement goes through `escape`."""

import json
from html import escape
from importlib.resources import files
from pathlib import Path
from string import Template
from typing import Any

import numpy as np

from hyperftir._arrays import Array
from hyperftir._cube.reader import Cube, CubeLike
from hyperftir._errors import UsageError, check_switch
from hyperftir._export.colours import NO_DATA, limits, palette
from hyperftir._export.formats import real_cube
from hyperftir._export.targets import check_target, is_our_export
from hyperftir._model.source import VisibleImage
from hyperftir._model.summary import describe_image
from hyperftir._report import pictures
from hyperftir._report.figures import quality_figures, verdict_list, visible_figures
from hyperftir._report.gas_drift import gas_in_tiles
from hyperftir._report.quality import assess
from hyperftir._report.reduction import Reduction, reduce_cube, sample_spectra, strongest_band
from hyperftir._report.verdicts import verdicts
from hyperftir._system.atomic import publishing, writing
from hyperftir._system.parallel import in_order, one_blas_thread
from hyperftir._system.paths import PathLike, absolute, followed

# In characters. With 3.3 MB of spectra, 1.6 MB of figures and 0.6 MB of text, a page stays under 10 MB.
_BAND_IMAGES = 4_200_000
_SETTINGS = '<details><summary>The instrument\'s settings</summary><table id="settings">{}</table></details>'
_MARK = '<meta name="generator" content="hyperftir">'


def report(store: CubeLike, output: PathLike | None = None, *, overwrite: bool = False) -> Path:
    """Write one HTML page that shows a cube, works offline, and is small enough to mail.

    The cube is whatever `export` takes. A store's page goes beside it by default, as NAME.html. An earlier
    report is replaced, with or without `overwrite`, and no other file ever is. Returns the page's path.

    Examples
    --------
    >>> header = simulate.Mosaic(tile_size=8, points=311, drift=0).write("slide")
    >>> store = convert(header, "slide.zarr", wavenumber_range=(900, 1800))
    >>> report(store).name
    'slide.html'
    """
    check_switch("overwrite", overwrite)
    cube = real_cube(store)
    if output is None:
        if cube.path is None:
            raise UsageError("A Dataset or a DataArray has no place for its report. Give the output, NAME.html.")
        output = report_path(cube.path)
    output = absolute(output)
    target = followed(output)
    with writing(output):
        check_target(target, cube.path, is_ours=is_our_export(target, ".html"), overwrite=True)
        with publishing(target) as (temporary,), one_blas_thread():
            page = _page(cube, cube.path.name.removesuffix(".zarr") if cube.path else output.stem)
            temporary.write_text(page, encoding="utf-8", errors="replace")
    return output


def report_path(store: Path) -> Path:
    return store.with_name(store.name.removesuffix(".zarr") + ".html")


def _asset(name: str) -> str:
    return files(__package__).joinpath(name).read_text(encoding="utf-8")


def _page(cube: Cube, title: str) -> str:
    sample = sample_spectra(cube)
    images = cube.visible()
    quality = assess(cube, sample)
    found = verdicts(cube, quality, gas_in_tiles(cube))
    reduction = reduce_cube(cube, sample)
    figures = quality_figures(cube, quality) + visible_figures(images)
    settings = _rows(_vendor_settings(cube))
    facts = [
        describe_image(cube.shape[1:], cube.pitch).replace(" x ", " × "),
        "{1} × {0} tiles".format(*(len(np.unique(along)) for along in cube.tile_numbers)) if cube.tile_numbers else "",
        f"{cube.shape[0]} bands, {cube.wavenumbers[0]:.0f}–{cube.wavenumbers[-1]:.0f} cm⁻¹",
        "the vendor's spectra" if cube.labels.attrs.get("spectra_made_by") == "vendor" else "",
        f"acquired {cube.acquisition.acquired[:10]}" if cube.acquisition and cube.acquisition.acquired else "",
    ]
    return Template(_asset("page.html")).substitute(
        mark=_MARK,
        title=escape(title),
        facts="".join(f"<li>{escape(fact)}</li>" for fact in facts if fact),
        verdicts=verdict_list(found),
        figures=figures and f'<h2>Quality</h2><section class="cards">{figures}</section>',
        recipe=_rows(cube.describe()),
        settings=settings and _SETTINGS.format(settings),
        style=_asset("page.css"),
        script=_asset("plots.js") + _asset("viewer.js"),
        data=json.dumps(_viewer_data(cube, reduction, sample, images), allow_nan=False).replace("<", "\\u003c"),
    )


def _viewer_data(cube: Cube, reduction: Reduction, sample: Array, visible: list[VisibleImage]) -> dict[str, Any]:
    images, spectra, kept = reduction.images.mean, reduction.spectra.mean, reduction.spectrum_bands

    def drawn(image: Array) -> tuple[tuple[float, float], str]:
        scale = limits(image)
        return scale, pictures.data_uri(pictures.levels(image, *scale), _BAND_IMAGES // len(images))

    scales, uris = zip(*in_order(drawn, images), strict=True)
    known = np.isfinite(spectra)
    # Each spectrum has a scale of its own, so that an opaque spot costs the others no digits.
    low = spectra.min(axis=0, where=known, initial=np.inf)
    high = spectra.max(axis=0, where=known, initial=-np.inf)
    with np.errstate(invalid="ignore"):
        codes = np.where(known, np.rint(65534 * np.nan_to_num((spectra - low) / (high - low))), 65535)
    mean, pitch = reduction.statistics.mean, cube.pitch or (1, 1)
    return {
        "quantity": cube.labels.long_name,
        "size": [cube.shape[2], cube.shape[1]],
        "unit": "µm" if cube.pitch else "pixels",
        "pixelSize": pitch[::-1],
        "corner": [cube.x[0] - pitch[1] / 2, cube.y[0] - pitch[0] / 2] if cube.pitch else [0, 0],
        "palette": palette("viridis").tolist(),
        "noData": NO_DATA,
        "imageSize": images.shape[:0:-1],
        "imageBinning": reduction.images.factor,
        "imageWavenumbers": cube.wavenumbers[reduction.image_bands].tolist(),
        "imageScales": scales,
        "images": uris,
        "firstImage": int(np.searchsorted(reduction.image_bands, strongest_band(cube, sample))),
        # The first of the page's visible images, by its corner and its size
        "overlay": [*visible[0].corner[::-1], *visible[0].size[::-1]] if visible and cube.pitch else None,
        "mask": pictures.packed(np.packbits(np.isnan(images).all(axis=0)), "u1"),
        "wavenumbers": pictures.packed(cube.wavenumbers[kept], "<f4"),
        "mean": pictures.packed(mean[kept], "<f4"),
        "deviation": pictures.packed(reduction.statistics.deviation[kept], "<f4"),
        "spectraSize": spectra.shape[:0:-1],
        "spectraBinning": reduction.spectra.factor,
        "spectra": pictures.packed(np.moveaxis(codes, 0, -1), "<u2"),
        "spectraScales": pictures.packed(np.stack([low, high], axis=-1), "<f4"),
    }


def _vendor_settings(cube: Cube) -> dict[str, str]:
    try:
        steps = [
            step for method in json.loads(cube.labels.attrs["vendor_settings"]).values() for step in method.items()
        ]
        return {f"{name}: {key}": value for name, settings in steps for key, value in settings.items() if value.strip()}
    except (KeyError, AttributeError, TypeError, ValueError):  # absent, or changed by the user
        return {}


def _rows(table: dict[str, str]) -> str:
    rows, room = [], 200_000
    for key, value in table.items():
        rows.append(f"<tr><th>{escape(key[:200])}</th><td>{escape(value[:2000])}</td></tr>")
        room -= len(rows[-1].encode(errors="replace"))
        if room < 0:
            break
    return "".join(rows)
