"""Many measurements in one run. One that fails does not stop the others."""

import os
from collections.abc import Iterator
from contextlib import contextmanager
from pathlib import Path

from hyperftir._agilent.files import fold
from hyperftir._errors import UsageError
from hyperftir._jobs.entry import Entry, space_needed
from hyperftir._jobs.job import Job
from hyperftir._jobs.request import Request
from hyperftir._jobs.running import check_space
from hyperftir._jobs.single import check_usage_for_images
from hyperftir._model.labels import SPECTRA
from hyperftir._sources.discovery import Found, discover
from hyperftir._store.metadata import is_zarr, store_attrs, store_content
from hyperftir._system.paths import absolute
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


def convert_many(sources: list[Path], folder: Path, request: Request) -> list[Entry]:
    if any(source.suffix.lower() in TEXT_SUFFIXES and source.is_file() for source in sources):
        raise UsageError("Text is converted one file at a time. Leave it out of the batch.")
    check_usage_for_images(folder, request)
    entries = [_planned(found, sources, request) for found in discover(sources, folder)]
    if request.dry_run:
        return entries
    if waiting := [entry for entry in entries if entry.result == "planned"]:
        check_space(folder, space_needed(waiting))
        with request.executor() as executor:
            for entry in waiting:
                with _carrying_on(entry):
                    entry.run(request, executor)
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


def _planned(found: Found, sources: list[Path], request: Request) -> Entry:
    entry = Entry(found.source, found.output)
    if _is_background(found, sources, request):
        entry.result, entry.note = "skipped", "a background"
    elif not request.overwrite and store_content(found.output) == SPECTRA:
        entry.result, entry.note = "skipped", "finished before"
        try:
            entry.note = _finished_note(entry.open(request), store_attrs(found.output) or {})
        except Exception:  # its inputs may have been archived since
            entry.job = None
    else:
        with _carrying_on(entry):
            entry.open(request)
            entry.plan(request)
    return entry


def _is_background(found: Found, sources: list[Path], request: Request) -> bool:
    stem = found.source.with_suffix("")
    given = request.background
    if isinstance(given, str | os.PathLike) and fold(str(absolute(given).with_suffix(""))) == fold(str(stem)):
        return True
    named = any(source.with_suffix("") == stem for source in sources if source.is_file() or source == found.source)
    # A background that is named is a sample, where the quantity needs no background of its own.
    return found.is_background and not (named and request.options.quantity in ("single-beam", "phase"))


def _finished_note(job: Job, attrs: dict[str, object]) -> str:
    ignored = ("source", "background", "backend", "history", "hyperftir_version", "hyperftir_format_version")
    changed = [key for key, value in job.labels.attrs.items() if key not in ignored and attrs.get(key) != value]
    if Path(str(attrs.get("background"))).stem != Path(str(job.labels.attrs.get("background"))).stem:
        changed.append("background")
    return f"finished before, but with another {changed[0]}: add --overwrite" if changed else "finished before"
