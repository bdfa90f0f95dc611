"""The commands that take a store elsewhere, or show it: export, report and view."""

import os
import sys
import threading
import time
from contextlib import suppress
from pathlib import Path
from typing import Annotated, Any

from hyperftir._cli import options as o
from hyperftir._cli.console import say
from hyperftir._errors import UsageError
from hyperftir._terminal import note


def _pixel(text: str) -> tuple[int, int]:
    try:
        x, y = map(int, text.split(","))
    except ValueError:
        raise UsageError(f"--pixel takes X,Y in whole pixels, such as 120,64, not {text!r}.") from None
    return x, y


@o.taking("wavenumber_range", "overwrite", "recipe", "background", "pixel_size")
def export(
    store: Annotated[Path, o.argument("STORE", "A store, a folder of them, or a raw measurement.")],
    output: Annotated[
        Path | None, o.argument("OUT", "NAME.ome.tif, .ome.zarr, .dmt (Agilent), .hdr (ENVI), .mat, .nc, .csv, .png.")
    ] = None,
    named: Annotated[Path | None, o.option("-o", "--output", metavar="OUT", help="The same as OUT.")] = None,
    region: Annotated[
        tuple[int, int, int, int] | None,
        o.option(metavar="X Y WIDTH HEIGHT", help="In pixels, from 0 at the top left."),
    ] = None,
    pixel: Annotated[
        list[str] | None,
        o.option(metavar="X,Y", help="For .csv: this pixel in place of the mean. May be repeated."),
    ] = None,
    band: Annotated[
        list[str] | None,
        o.option(
            metavar="SPEC",
            help="Just this map: a height 1655, an area 1600:1700, or a ratio 1720:1760/1600:1700. May be repeated.",
        ),
    ] = None,
    maps: Annotated[
        list[str] | None,
        o.option("--map", metavar="NAME", help="Just this map of the store, such as labels. May be repeated."),
    ] = None,
    rgb: Annotated[bool, o.option("--rgb", help="For .png: three bands or maps as red, green and blue.")] = False,
    limits: Annotated[
        tuple[float, float] | None, o.option(metavar="LOW HIGH", help="For .png: the ends of the colour scale.")
    ] = None,
    **options: Any,
) -> None:
    """Write spectra or maps in a format that other tools read, chosen by OUT's extension.

    For a folder of stores, OUT.nc or "OUT/*.nc" gives each a file OUT/NAME.nc.
    """
    target = output or named
    if target is None or (output and named):
        raise UsageError("Give the output once, after the store or with -o.")
    pixels = [_pixel(text) for text in pixel or ()]
    from hyperftir._export import formats

    options |= {"rgb": rgb, "limits": limits}
    written = formats.export(store, target, region=region, pixels=pixels, bands=band or (), maps=maps or (), **options)
    say(f"Wrote {written}")


@o.taking("recipe", "background", "pixel_size")
def report(
    store: o.Store,
    output: Annotated[
        Path | None,
        o.option("-o", "--output", metavar="OUT.html", help="Default: NAME.html beside the store."),
    ] = None,
    overwrite: Annotated[
        bool, o.option("--overwrite", help="Not needed: an earlier report is replaced, and no other file.")
    ] = False,
    anonymous: Annotated[
        bool,
        o.option("--anonymous", help="Leave out all paths, and the instrument's settings, which name its operator."),
    ] = False,
    **options: Any,
) -> None:
    """Write one HTML page that shows a store or a measurement, works offline and can be mailed."""
    from hyperftir._viewer.report import page

    say(f"Wrote {page.report(store, output, overwrite=overwrite, anonymous=anonymous, **options)}")


@o.taking("recipe", "background", "pixel_size")
def view(
    store: Annotated[Path, o.argument("STORE", "A store, a raw measurement, or a folder of either.")],
    port: Annotated[int, o.option(metavar="N", help="On 127.0.0.1. Default: any that is free.")] = 0,
    no_browser: Annotated[bool, o.option("--no-browser", help="Only print the address, as for an SSH tunnel.")] = False,
    **options: Any,
) -> None:
    """Show a store or a measurement in a web browser, like a map, down to single pixels and their spectra.

    A mosaic may still be being measured. It only reads, and runs until Ctrl-C.
    """
    import webbrowser

    from hyperftir._viewer import server

    with server.view(store, port=port, **options) as viewer, suppress(KeyboardInterrupt):
        say(viewer.url, whole=True)
        if on_the_hub := server.address_on_the_hub(viewer.url):
            note(f"On this JupyterHub, with jupyter-server-proxy, it is at {on_the_hub}")
        note("Open that address in a web browser. Press Ctrl-C to stop.")
        # Without a screen, a browser for the terminal would take it over.
        if not no_browser and (
            sys.platform != "linux" or {"DISPLAY", "WAYLAND_DISPLAY", "BROWSER"} & os.environ.keys()
        ):
            threading.Thread(target=webbrowser.open, args=(viewer.url,), daemon=True).start()
        # In short naps, since a signal that another thread receives does not wake this one
        while True:
            time.sleep(0.2)
