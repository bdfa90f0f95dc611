"""A batch's finished stores: telling namesakes apart, and vouching for one whose raw data have been archived."""

from collections.abc import Iterator, Mapping
from itertools import count
from pathlib import Path
from typing import Any

from hyperftir._agilent.reader import Measurement
from hyperftir._errors import HyperftirError, log
from hyperftir._jobs.entry import FINISHED, Entry
from hyperftir._jobs.existing import is_another_measurement, refuse_another_background, refuse_another_recipe
from hyperftir._jobs.request import Request
from hyperftir._model.acquisition import Acquisition
from hyperftir._model.labels import SPECTRA, labels_of
from hyperftir._model.source import Source, report_faults
from hyperftir._planner.background import open_background
from hyperftir._planner.operand import Operand, sampling_of
from hyperftir._recipe.recipe import resolve
from hyperftir._sources.background_search import find_background
from hyperftir._store.inspection import inspect_store
from hyperftir._store.metadata import is_original, store_attrs
from hyperftir._store.reading import Store


def _names(output: Path, attrs: Mapping[str, Any]) -> Iterator[Path]:
    day = "".join(sign for sign in str(attrs.get("acquired", ""))[:10] if sign in "0123456789-") or "another"
    yield output
    yield from (output.with_name(f"{output.stem}_{day}{f'_{n}' * (n > 1)}.zarr") for n in count(1))


def own_output(attrs: Mapping[str, Any], source: Source | None, output: Path) -> Path:
    """The output, unless another measurement has it. Then the day is added to the name."""

    def is_anothers(store: Path) -> bool:
        is_known = is_original(store) and "zarr.json" not in inspect_store(store).files and store_attrs(store)
        return bool(is_known) and is_another_measurement(attrs, source, store)

    own = next(store for store in _names(output, attrs) if not is_anothers(store))
    if own != output and not own.exists():
        log.warning("%s: holds another measurement of that name, so this one goes to %s.", output, own.name)
    return own


def vouch_for(entry: Entry, request: Request) -> bool:
    """Whether a store is finished and sound, though its interferograms, or its background, are no longer there.

    Its header still tells whether it has the recipe that is asked for.
    """
    try:
        measurement = Measurement(entry.source)
    except HyperftirError:
        return False
    acquisition, options = measurement.acquisition, request.options
    labels = labels_of(acquisition, entry.source, "interferogram", acquisition.opd)
    store = own_output(labels.attrs, None, entry.output)
    theirs = store_attrs(store) or {}
    is_ours = is_original(store) and theirs.get("hyperftir_content") == SPECTRA and "preset" in theirs
    if not is_ours or request.overwrite or request.vendor_spectra or request.ingest:
        return False
    if measurement.has_interferograms:
        source = measurement.interferograms()
        has_new_tiles = not source.tiles.keys().isdisjoint(Store(store).cube.empty)
        if request.background is not None or _has_its_background(source) or has_new_tiles:
            return False
        if own_output(labels.attrs, source, entry.output) != store:
            return False
    # A ZPD that was searched for is taken on trust.
    zpds = [theirs.get(key) if options.zpd == "search" else options.zpd for key in ("nominal_zpd", "background_zpd")]
    zpd, other = (float(at if isinstance(at, int | float) else acquisition.zpd_index) for at in zpds)
    sampling = sampling_of(acquisition)._replace(zpd=zpd)
    recipe = resolve(options, sampling, source=str(entry.source), acquisition=acquisition, background_zpd=other)
    refuse_another_recipe({**labels.attrs, **recipe.attrs(), **_cleaning_attrs(request, acquisition)}, store, theirs)
    found = inspect_store(store, every_byte=True)
    if request.background is not None and theirs.get("background"):
        no_tiles = Source(entry.source, labels, acquisition.grid, {}, {})
        background = open_background(request.background, Operand.of(no_tiles))
        refuse_another_background(store, found, background.path, background.fingerprint())
    found.tiles |= dict.fromkeys(found.edited, "is not what was written")
    found.refuse_damage()
    if request.strict:
        report_faults(store, Store(store).tiles_and_faults()[1].values(), strict=True)
    entry.output, entry.job, entry.result, entry.note = store, None, "skipped", FINISHED
    return True


def _cleaning_attrs(request: Request, acquisition: Acquisition) -> dict[str, Any]:
    from hyperftir._planner.gas_reference import open_gas_reference

    given = request.cleaning.gas_reference
    return request.cleaning.attrs("" if given is None else open_gas_reference(given, acquisition).fingerprint())


def _has_its_background(source: Source) -> bool:
    try:
        return find_background(source.path, source.acquisition).exists()
    except HyperftirError:
        return False
