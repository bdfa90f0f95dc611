"""The commands that make their own data: simulate and demo."""

from pathlib import Path
from typing import Annotated

import typer

from hyperftir._cli import options as o
from hyperftir._cli.console import note, say
from hyperftir._system.paths import absolute


def simulate(
    folder: Annotated[Path, o.argument("DIR", "Where to write the files.")],
    tiles: Annotated[tuple[int, int], typer.Option(metavar="X Y", help="Tiles across and down.")] = (2, 2),
    tile_size: Annotated[int, typer.Option(metavar="N", help="A tile's side in pixels.")] = 128,
    points: Annotated[int, typer.Option(metavar="N", help="Points in each interferogram.")] = 2056,
    noise: Annotated[float, typer.Option(help="Noise, as a fraction of the centreburst.")] = 1e-4,
    drift: Annotated[float, typer.Option(help="The ZPD's drift between tiles, in samples each way.")] = 0.5,
    seed: Annotated[int, typer.Option(help="The same seed gives the same files.")] = 0,
    name: Annotated[str, typer.Option(help="The files' name.")] = "tissue",
    fault: Annotated[
        list[str] | None,
        o.option(
            metavar="NAME", help="Add a fault, such as spike or tile-clipped. May be repeated. A wrong name lists all."
        ),
    ] = None,
) -> None:
    """Write an Agilent mosaic of a tissue-like scene, and its background."""
    from hyperftir.simulate import Mosaic

    mosaic = Mosaic(
        tiles=tiles, tile_size=tile_size, points=points, noise=noise, drift=drift, seed=seed, faults=tuple(fault or ())
    )
    say(f"Wrote {mosaic.write(folder, name=name)}")


def demo(
    folder: Annotated[Path, o.argument("[DIR]", "Default: hyperftir-demo.")] = Path("hyperftir-demo"),
) -> None:
    """Simulate a mosaic, convert it, and write its report."""
    from hyperftir._jobs.api import convert
    from hyperftir.simulate import Mosaic

    folder = absolute(folder)
    header = folder / "demo.dmt"
    if not header.exists():
        note(f"Simulating a mosaic of 4 x 3 tiles in {folder}")
        Mosaic(tiles=(4, 3), tile_size=64, points=1041, wavenumber_range=(900, 3800), noise=5e-5).write(
            folder, name="demo"
        )
    store = convert(header, folder / "demo.zarr", preset="precise", overwrite=True, report=True)
    say(f"Wrote {store}")
    say(f"Wrote {store.with_suffix('.html')}")
    say("Open the page in a web browser. For your own data: hyperftir convert sample.dmt -o sample.zarr")
