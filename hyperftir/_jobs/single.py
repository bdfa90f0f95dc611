"""Converting one measurement. Unlike in a batch, a failure is raised."""

from pathlib import Path

from hyperftir._errors import UsageError
from hyperftir._jobs.entry import Entry
from hyperftir._jobs.outputs import exists_already
from hyperftir._jobs.request import Request
from hyperftir._sources.opening import open_source
from hyperftir._system.atomic import writing
from hyperftir._text.recognition import is_text


def convert_one(source: Path, output: Path, request: Request) -> Entry:
    entry = Entry(source, output)
    if output.name.lower().endswith(".ome.zarr"):
        raise _not_a_store(output)
    if is_text(source) and not request.ingest:
        from hyperftir._jobs.single_spectrum import convert_text

        convert_text(source, output, request)
        entry.result = "converted"
        return entry
    if request.laser_wavenumber or request.sampling:
        open_source(source)  # it was meant as text, so first say what it is
    check_usage_for_images(output, request)
    entry.open(request)
    with writing(output):
        entry.plan(request)
    if entry.result == "planned" and not request.dry_run:
        with request.executor() as executor:
            entry.run(request, executor)
    if entry.result == "skipped":
        raise exists_already(output)
    if request.report and not request.dry_run:
        entry.write_report()
    return entry


def check_usage_for_images(output: Path, request: Request) -> None:
    if request.laser_wavenumber is not None or request.sampling is not None:
        raise UsageError("--laser-wavenumber and --sampling are for text. An Agilent header states both, so drop them.")
    is_new_mosaic = output.suffix.lower() == ".dmt" and not output.exists()
    if (
        output.name.lower().endswith((".csv", ".tif", ".tiff", ".hdr", ".mat", ".nc", ".html", ".ome.zarr"))
        or is_new_mosaic
    ):
        raise _not_a_store(output)


def _not_a_store(output: Path) -> UsageError:
    return UsageError(f"{output}: convert writes a plain Zarr store. Use -o NAME.zarr, then `hyperftir export` that.")
