"""The commands that write stores: convert and ingest."""

from contextlib import suppress
from pathlib import Path
from typing import Annotated, Any

from hyperftir._cli import options as o
from hyperftir._system.paths import absolute

_OUTPUT = "NAME.zarr, or a folder for a batch."


@o.taking(*o.OPTIONS)
def convert(
    inputs: Annotated[list[Path], o.argument("INPUT", "Files of measurements, stores, text, or folders to search.")],
    output: Annotated[str, o.option("-o", "--output", metavar="OUT", help=f"{_OUTPUT} For text, NAME.csv too.")],
    **options: Any,
) -> None:
    """Convert interferograms to spectral cubes.

    The header supplies the background, the window, the zero path difference and the range. Where there are no
    interferograms, the vendor's spectra are taken. If a run is stopped, the same command does only what is left.
    """
    from hyperftir._steps.catalogue import parse_step

    options["steps"] = [parse_step(text) for text in options["steps"] or ()]
    for keyword in ("zpd", "sweeps"):  # a word or a number
        with suppress(TypeError, ValueError):
            options[keyword] = float(options[keyword])
    _write_stores(inputs, output, options, ingest=False)


@o.taking("overwrite", "dry_run", "strict", "workers", "scheduler", *o.GROUPS["Jobs in a batch system"])
def ingest(
    inputs: Annotated[list[Path], o.argument("INPUT", "Files of measurements, or folders to search.")],
    output: Annotated[str, o.option("-o", "--output", metavar="OUT", help=_OUTPUT)],
    **options: Any,
) -> None:
    """Copy interferograms, bit for bit and compressed, to Zarr.

    convert takes the store as input or as background, with identical results.
    """
    _write_stores(inputs, output, options, ingest=True)


def _write_stores(inputs: list[Path], named: str, options: Any, *, ingest: bool) -> None:
    from hyperftir._cli.batches import is_batch, is_batch_to_ingest, show_outcome
    from hyperftir._jobs.batch import convert_many, convert_one
    from hyperftir._jobs.request import request_from

    request = request_from(options, ingest=ingest)
    sources = [absolute(path) for path in inputs]
    output = absolute(named)
    batch = (is_batch_to_ingest if ingest else is_batch)(sources, output, names_a_folder=named.endswith(("/", "\\")))
    entries = convert_many(sources, output, request) if batch else [convert_one(sources[0], output, request)]
    show_outcome(entries, output, batch=batch, dry_run=request.dry_run)
