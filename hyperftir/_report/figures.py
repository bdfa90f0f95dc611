"""The report's still figures, as HTML."""

import math
from html import escape

import numpy as np

from hyperftir._arrays import Array
from hyperftir._cube.reader import Cube
from hyperftir._errors import listing
from hyperftir._model.grid import tile_name
from hyperftir._model.labels import Status, has_data
from hyperftir._report import pictures
from hyperftir._report.quality import Quality

# The most characters for each picture
_MAP, _VISIBLE = 160_000, 250_000
_FLAGGED, _SOUND = (196, 42, 42), (228, 240, 233)


def _figure(title: str, verdict: str, picture: str, caption: str) -> str:
    heading = f"<h3>{escape(title)}<span>{escape(verdict)}</span></h3>"
    return f"<figure>{heading}{picture}<figcaption>{escape(caption)}</figcaption></figure>"


def _image(rgb: Array, aspect: float, budget: int = _MAP, kind: str = "map") -> str:
    style = f"aspect-ratio:{aspect:.5g};width:min(100%,{aspect * 340:.0f}px)"
    return f'<img class="{kind}" style="{style}" alt="" src="{pictures.data_uri(rgb, budget)}">'


def _scaled(values: Array, aspect: float, colours: str) -> str:
    low, high = pictures.limits(values, 1)
    stops = ",".join("rgb({},{},{})".format(*colour) for colour in pictures.palette(colours)[::17])
    bar = f'<div class="scale">{low:.3g}<i style="background:linear-gradient(90deg,{stops})"></i>{high:.3g}</div>'
    return _image(pictures.coloured(values, low, high, colours), aspect) + bar


def _flagged(values: Array, aspect: float) -> str:
    rgb = np.select([values[..., None] > 0, values[..., None] == 0], [_FLAGGED, _SOUND], pictures.NO_DATA)
    return _image(rgb.astype(np.uint8), aspect)


def _percentiles(template: str, values: Array, *percents: int) -> str:
    known = values[np.isfinite(values)]
    return template.format(*np.percentile(known, percents)) if known.size else "not measured"


def quality_figures(cube: Cube, quality: Quality) -> str:
    down, across = cube.pitch or (1, 1)
    aspect = cube.shape[2] * across / (cube.shape[1] * down)
    quiet = "{:.0f} to {:.0f} cm⁻¹".format(*quality.quiet)
    has_borders = not math.isnan(quality.border_step)
    steps = f" The figure is its RMS step across tile borders. Inside tiles that step is {quality.inner_step:.1e}."
    figures = [
        _figure(
            "Noise",
            _percentiles("median {:.1e}", quality.noise, 50),
            _scaled(quality.noise, aspect, "magma"),
            f"RMS about a straight line from {quiet}, where the pixels differ least.",
        ),
        _figure(
            "Seams",
            f"{quality.border_step:.1e}" if has_borders else "no borders" if cube.tile_numbers else "tiles unknown",
            _scaled(quality.baseline, aspect, "cividis"),
            f"The baseline from {quiet}.{steps * has_borders}",
        ),
        _zpd_figure(quality.zpd, aspect) if quality.zpd is not None else "",
        _figure(
            "Dead pixels",
            f"{quality.dead_pixels:,}",
            _flagged(quality.dead, aspect),
            "Red marks where a pixel gave no signal, in the sample or the background.",
        ),
        _tiles_figure(cube, aspect),
    ]
    return "".join(figures)


def _zpd_figure(zpd: Array, aspect: float) -> str:
    caption = "Samples from its nominal place. Under the agilent preset, steps between tiles make seams."
    return _figure("ZPD", _percentiles("{:+.2f} to {:+.2f}", zpd, 1, 99), _scaled(zpd, aspect, "coolwarm"), caption)


def _tiles_figure(cube: Cube, aspect: float) -> str:
    if cube.tile_status is None or cube.tile_numbers is None:
        return ""
    rows, columns = map(np.unique, cube.tile_numbers)
    status = cube.tile_status[np.ix_(rows, columns)]
    faulty = [
        f"{tile_name((rows[y], columns[x]))} ({Status(status[y, x]).name.lower()})" for y, x in np.argwhere(status)
    ]
    caption = f"Marked: {listing(faulty)}." if faulty else "Every tile is complete."
    return _figure(
        "Missing tiles" if not has_data(status[status > 0]).any() else "Faulty tiles",
        f"{len(faulty)} of {status.size}",
        _flagged(status, aspect),
        caption,
    )


def visible_figures(cube: Cube) -> str:
    figures = []
    for image in cube.visible():
        step, aspect = 1 + max(image.rgb.shape) // 1400, image.rgb.shape[1] / image.rgb.shape[0]
        picture = _image(np.ascontiguousarray(image.rgb[::step, ::step]), aspect, _VISIBLE, "smooth")
        title = "Visible overview" if image.name == "visible_overview" else "Visible image"
        caption = f"x from {image.x[0]:.0f} to {image.x[-1]:.0f} µm, y from {image.y[0]:.0f} to {image.y[-1]:.0f} µm."
        figures.append(_figure(title, "", picture, caption))
    return "".join(figures)
