"""Many measurements in one run. One that fails does not stop the others."""

import os
from collections.abc import Iterator
from contextlib import contextmanager
from pathlib import Path

from hyperftir._agilent.files import fold
from hyperftir._agilent.memory import remembering
from hyperftir._errors import HyperftirError, UsageError
from hyperftir._jobs.dispatch import run_entries
from hyperftir._jobs.entry import Entry, space_needed
from hyperftir._jobs.finished import own_output, vouch_for
from hyperftir._jobs.outputs import is_taken
from hyperftir._jobs.request import Request
from hyperftir._jobs.single import check_usage_for_images
from hyperftir._sources.discovery import Found, discover
from hyperftir._sources.opening import locate
from hyperftir._store.metadata import is_zarr, store_content
from hyperftir._system.paths import absolute
from hyperftir._system.space import check_space
from hyperftir._text.recognition import TEXT_SUFFIXES, is_text


def is_batch(sources: list[Path], output: Path, *, names_a_folder: bool) -> bool:
    if len(sources) > 1:
        return True
    if output.suffix.lower() == ".zarr" or store_content(output) or is_text(sources[0]):
        return False
    if names_a_folder or (sources[0].is_dir() and not is_zarr(sources[0])):
        return True
    # A wildcard that matches one file must still fill the folder that earlier batches filled.
    return output.is_dir() and (not any(output.iterdir()) or any(map(store_content, output.iterdir())))


def is_batch_to_ingest(sources: list[Path], output: Path, *, names_a_folder: bool) -> bool:
    """A folder with one measurement goes to one store, whatever that is called."""
    batch = is_batch(sources, output, names_a_folder=names_a_folder)
    if not batch or len(sources) > 1 or names_a_folder or is_taken(output):
        return batch
    try:
        locate(sources[0])
    except HyperftirError:
        return True
    return False


def convert_many(sources: list[Path], folder: Path, request: Request) -> list[Entry]:
    if any(source.suffix.lower() in TEXT_SUFFIXES and source.is_file() for source in sources):
        raise UsageError("Text is converted one file at a time. Leave it out of the batch.")
    check_usage_for_images(folder, request)
    with remembering():
        return _convert_found(discover(sources, folder), folder, request)


def _convert_found(found: list[Found], folder: Path, request: Request) -> list[Entry]:
    backgrounds = {fold(item.background) for item in found}
    entries = [_planned(item, request, backgrounds) for item in found]
    if request.dry_run:
        return entries
    if waiting := [entry for entry in entries if entry.result == "planned"]:
        check_space(folder, space_needed(waiting))
        with request.executor() as executor:
            run_entries(waiting, request, executor)
    for entry in entries:
        if request.report and entry.row.output and entry.result != "failed":
            with _carrying_on(entry):
                entry.write_report()
    return entries


@contextmanager
def _carrying_on(entry: Entry) -> Iterator[None]:
    try:
        yield
    except Exception as error:
        entry.fail(error)


def _planned(found: Found, request: Request, named_as_background: set[str]) -> Entry:
    entry = Entry(found.source, found.output)
    if _is_background(found, request, named_as_background):
        entry.result, entry.note = "skipped", "a background"
        return entry
    if request.ingest and is_zarr(found.source) and not found.was_named:
        entry.result, entry.note = "skipped", "a store already"
        return entry
    with _carrying_on(entry):
        try:
            job = entry.open(request)
        except HyperftirError:
            if not vouch_for(entry, request):
                raise
            return entry
        if job.labels.attrs.get("spectra_made_by") and entry.source.is_file() and vouch_for(entry, request):
            return entry
        entry.output = own_output(job.source.labels.attrs, job.source, found.output)
        entry.plan(request)
    return entry


def _is_background(found: Found, request: Request, named_as_background: set[str]) -> bool:
    """A single tile that names no background may be one itself, or a sample that the vendor did not ratio."""
    given, stem = request.background, found.source.with_suffix("")
    if isinstance(given, str | os.PathLike) and fold(str(absolute(given).with_suffix(""))) == fold(str(stem)):
        return True
    if not found.names_no_background or request.ingest:
        return False
    if given is not None:
        return not found.was_named and fold(stem.name) in named_as_background
    return not (found.was_named and request.options.quantity in ("single-beam", "phase"))
