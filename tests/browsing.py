"""Driving the viewer's page, and reading what is on its screen."""

import base64
import io

import numpy as np
from matplotlib import colormaps
from PIL import Image

from hyperftir._export.colours import NO_DATA

# A page's modules keep their names to themselves, so this makes their exports global for the tests.
EXPOSE_MODULES = """async () => {
    const names = Object.keys(JSON.parse(document.querySelector("[type=importmap]").textContent).imports);
    Object.assign(window, ...(await Promise.all(names.map((name) => import(name)))));
}"""


def settle(page):
    """Wait until the page shows its layer and its spectra in full."""
    page.evaluate(EXPOSE_MODULES)
    page.wait_for_function(
        "() => state.layer && state.wanted === undefined && !squares.unfinished().length && !map._animatingZoom"
        " && !squaresOver.unfinished().length && !state.isOpening && allPlaces().every((place) => place.done === 1)"
    )


def on_screen(page, x, y):
    """Where a pixel's centre is in the window, by the place of the first square that is drawn."""
    page.locator("#frame").scroll_into_view_if_needed()
    box, n, column, row = page.evaluate(
        "() => squares.inView().map((s) => [s.canvas.getBoundingClientRect(), s.n, s.column, s.row])[0]"
    )
    return box["x"] + ((x + 0.5) / n / 256 - column) * box["width"], box["y"] + ((y + 0.5) / n / 256 - row) * box[
        "height"
    ]


def values_of(page, spec=None):
    """The values that are drawn for a band, or for what is shown now, where the whole image is in view."""
    if spec:
        page.fill("#spec", spec)
        page.press("#spec", "Enter")
    settle(page)
    text = "btoa(Array.from(new Uint8Array(s.values.slice().buffer), (byte) => String.fromCharCode(byte)).join(''))"
    drawn = page.evaluate(f"squares.inView().map((s) => [s.n, s.column, s.row, {text}])")
    width, height = (-(-size // drawn[0][0]) for size in page.evaluate("data.size"))
    image = np.full((height + 256, width + 256), np.inf, np.float32)
    for _, column, row, values in drawn:
        image[256 * row :, 256 * column :][:256, :256] = np.frombuffer(base64.b64decode(values), "<f4").reshape(
            256, 256
        )
    return image[:height, :width]


def colours_of(page, shape, origin=(0, 0)):
    """The colours of so many rows and columns of pixels in a screenshot."""
    settle(page)
    (left, top), (right, bottom) = (
        on_screen(page, *origin),
        on_screen(page, origin[0] + shape[1] - 1, origin[1] + shape[0] - 1),
    )
    hidden = ".leaflet-control, .spot, #band, .tools, .notices, #overview { visibility: hidden }"
    shot = np.asarray(Image.open(io.BytesIO(page.screenshot(style=hidden))).convert("RGB"))
    return shot[np.ix_(np.linspace(top, bottom, shape[0]).astype(int), np.linspace(left, right, shape[1]).astype(int))]


def assert_colours(page, values, origin=(0, 0)):
    found = colours_of(page, values.shape, origin)
    low, high = (float(page.input_value(f"#{end}")) for end in ("low", "high"))
    expected = colormaps["viridis"]((values - low) / (high - low), bytes=True)[..., :3]
    expected[np.isnan(values)] = NO_DATA
    np.testing.assert_allclose(found, expected, atol=4)


def saved(page):
    """The table that "Save CSV" downloads."""
    settle(page)
    with page.expect_download() as download:
        page.click("#save")
    return np.loadtxt(download.value.path(), delimiter=",", skiprows=1)


def open_tab(page, name):
    page.get_by_role("tab", name=name, exact=True).click()


def downloaded(page, selector, folder):
    """The file that a button saves, under its own name in a folder."""
    with page.expect_download() as download:
        page.click(selector)
    download.value.save_as(folder / download.value.suggested_filename)
    return folder / download.value.suggested_filename


def give_file(page, selector, path):
    with page.expect_file_chooser() as chooser:
        page.click(selector)
    chooser.value.set_files(path)


def draw(page, kind, corners, name=""):
    """Draw a polygon through these corners, which count in pixels from the image's own."""
    page.click("#draw")
    page.fill("#annotation-class", kind)
    page.fill("#annotation-name", name)
    for x, y in corners[:-1]:
        page.mouse.click(*on_screen(page, x - 0.5, y - 0.5))
    page.mouse.dblclick(*on_screen(page, corners[-1][0] - 0.5, corners[-1][1] - 0.5))
    settle(page)


def rows_of(page, selector):
    """The cells of the rows that a table has made."""
    rows = f"{selector} [role=rowgroup] [role=row]"
    return page.eval_on_selector_all(rows, "all => all.map((row) => [...row.children].map((it) => it.textContent))")


def heights_of(page, selector):
    """How far up each point of a plot's curve is, from 0 to 1."""
    points = np.array([point.split(",") for point in page.get_attribute(selector, "points").split()], float)
    return (points[:, 1].max() - points[:, 1]) / np.ptp(points[:, 1])
