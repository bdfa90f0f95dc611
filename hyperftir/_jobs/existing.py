"""A store that is there already: whether it is what a job would make, and which of its tiles are left to do."""

import json
from collections.abc import Mapping
from dataclasses import dataclass, field
from pathlib import Path, PureWindowsPath
from typing import Any

from hyperftir._agilent.files import fold
from hyperftir._errors import HyperftirError, listing
from hyperftir._jobs.job import Job, settings_of
from hyperftir._jobs.records import Record
from hyperftir._model.grid import Place, place_named, tile_name
from hyperftir._model.labels import Status, has_data
from hyperftir._model.source import DamagedTileError, Fault, Source, Tile, fingerprint_of, name_of, telling_planes
from hyperftir._store.inspection import Inspection, inspect_store
from hyperftir._store.manifest import read_manifest
from hyperftir._store.metadata import store_attrs
from hyperftir._store.reading import Store
from hyperftir._store.shard import file_checksum

_IDENTITY = ("acquired", "points", "tile_height", "tile_width", "tiles_down", "tiles_across", "pixel_size")
# None of these changes what a finished store means.
_IMMATERIAL = {"backend", "hyperftir_version", "hyperftir_format_version", "vendor_settings"}
_IMMATERIAL |= {"background_acquired", "background_optics_mode"}


@dataclass
class Existing:
    """`kept` are the tiles that need not be done again, and `reasons` say why any others must be."""

    found: Inspection
    kept: dict[Place, Record] = field(default_factory=dict)
    reasons: list[str] = field(default_factory=list)


def tile_notes(
    job: Job, done: Mapping[Place, Record], faults: Mapping[Place, Fault]
) -> dict[str, tuple[int, str, str]]:
    """For the manifest. A faulty file is noted to the last byte, so that a better copy of it is noticed."""
    notes = {}
    for place in sorted({*done, *job.source.tiles}):
        record = done.get(place, Record())
        whole = (
            {"file": _whole(job.source.tiles[place], faults[place])}
            if place in faults and place in job.source.tiles
            else {}
        )
        notes[tile_name(place)] = record.shard_bytes, record.digest, json.dumps({**record.findings, **whole})
    return notes


def _whole(tile: Tile, fault: Fault) -> str:
    """Nothing where any few planes show a new copy, or where one file holds the whole mosaic."""
    return "" if fault.status == Status.DUPLICATE or tile.path.suffix.lower() == ".dms" else file_checksum(tile.path)


def _was_copied_again(tile: Tile, record: Record) -> bool:
    if checksum := record.findings.get("file"):
        return bool(checksum != file_checksum(tile.path))
    return "file" in record.findings and "source" in record.findings and not _is_same(tile, record)


def _records(store: Path) -> dict[Place, Record]:
    manifest = read_manifest(store)
    tiles = manifest.tiles.items() if manifest else ()
    return {
        place_named(name): Record(size, digest, findings=json.loads(notes)) for name, (size, digest, notes) in tiles
    }


def _is_same(tile: Tile, record: Record) -> bool:
    try:
        return bool(fingerprint_of(tile.planes(telling_planes(tile.shape[0]))) == record.findings["source"])
    except DamagedTileError:  # the store may be the better copy by now
        return True


def _comparable(source: Source, store: Path, records: Mapping[Place, Record]) -> list[Place]:
    """The sound tiles that were made from the same kind of data as the source holds."""
    manifest = read_manifest(store)
    if manifest is None or manifest.notes.get("source") != kind_of(source):
        return []
    return [place for place, record in records.items() if place in source.tiles and "file" not in record.findings]


def kind_of(source: Source) -> str:
    return f"{source.labels.variable}, {len(source.labels.axis)} deep"


def is_another_measurement(attrs: Mapping[str, Any], source: Source | None, store: Path) -> bool:
    """By the header's `attrs`, and then by the data of a few tiles."""
    theirs = store_attrs(store) or {}
    if any(attrs.get(key) != theirs.get(key) for key in _IDENTITY):
        return True
    records = _records(store) if source else {}
    places = _comparable(source, store, records) if source else []
    return bool(source and places) and not any(_is_same(source.tiles[p], records[p]) for p in places[:8] if source)


def refuse_another_recipe(attrs: Mapping[str, Any], store: Path, theirs: Mapping[str, Any]) -> None:
    ours = {key: value for key, value in settings_of(attrs).items() if key not in _IMMATERIAL}
    made_by = {"spectra_made_by": ours.get("spectra_made_by")}
    for key, value in (made_by | ours).items():
        if theirs.get(key) != value:
            raise HyperftirError(
                f"{store}: exists already: finished before, but with {'other' if key == 'steps' else 'another'} {key} "
                f"({theirs.get(key, 'none')}, and now {'none' if value is None else value}). "
                "Choose another output, or add --overwrite to replace it."
            )


def refuse_another_background(store: Path, found: Inspection, path: object, fingerprint: str | None) -> None:
    """Format 1 has only its path, which may be from another system."""
    if found.manifest:
        same = found.manifest.notes.get("background") == fingerprint
    else:
        then, now = (str(name or "") for name in (found.attrs.get("background"), path))
        is_here = then != now and Path(then).is_file() and Path(now).is_file() and Path(then).suffix == Path(now).suffix
        same = fold(PureWindowsPath(then).stem) == fold(PureWindowsPath(now).stem)
        same = same and not (is_here and file_checksum(Path(then)) != file_checksum(Path(now)))
    if not same:
        raise HyperftirError(
            f"{store}: exists already: finished before, but with another background "
            f"({found.attrs.get('background')}). Choose another output, or add --overwrite to replace it."
        )


def examine(job: Job, store: Path, *, every_byte: bool, was_being_mended: bool) -> Existing:
    """Raise unless the store is this job's own."""
    source, quick = job.source, inspect_store(store)
    # With its manifest lost, a store's attributes may be too. It is then known by what is left of them.
    if is_another_measurement(job.labels.attrs, source, store) and "zarr.json" not in quick.files:
        raise HyperftirError(
            f"{store}: exists already, and holds another measurement ({quick.attrs.get('source')}, taken "
            f"{quick.attrs.get('acquired')}). Choose another output, so as to keep both."
        )
    refuse_another_recipe(job.labels.attrs, store, quick.attrs)
    refuse_another_background(store, quick, job.labels.attrs.get("background"), job.fingerprints.get("background"))
    if quick.manifest and quick.manifest.notes.get("axis") != job.fingerprints["axis"]:
        raise HyperftirError(f"{store}: was finished before, but with other bands. Add --overwrite to replace it.")
    records = _records(store)
    if changed := [p for p in _comparable(source, store, records) if not _is_same(source.tiles[p], records[p])]:
        raise HyperftirError(
            f"{store}: was finished before, but {listing([name_of(source.tiles[p], p) for p in changed])} has changed "
            "since. Check which is right, and add --overwrite to replace the store."
        )

    found = inspect_store(store, every_byte=True) if every_byte else quick
    if found.edited and not was_being_mended:
        raise HyperftirError(
            f"{store}: {listing([f'tile {tile_name(place)}' for place in found.edited])} was rewritten by another "
            "program. Choose another output, or add --overwrite to replace the store."
        )
    existing = Existing(found, reasons=found.damage + ["it was being mended"] * bool(found.edited))
    if found.manifest:
        better = {p for p, tile in source.tiles.items() if p not in records or _was_copied_again(tile, records[p])}
        redone = {*found.tiles, *found.edited, *better}
        existing.kept = {
            place: record for place, record in records.items() if place not in redone and record.shard_bytes
        }
        had = {place for place, record in records.items() if record.shard_bytes}
    else:
        status = None if found.files else Store(store).tile_status
        had = {place for place in source.grid.places if status is None or has_data(status[place])}
        better = {
            place for place in source.tiles if status is not None and status[place] in (Status.MISSING, Status.CUT)
        }
    existing.reasons += [f"{name_of(source.tiles[place], place)} has arrived" for place in sorted(better)]
    if (
        existing.reasons
        and (gone := had - existing.kept.keys() - source.tiles.keys())
        and (found.manifest or not found.files)
    ):
        raise HyperftirError(
            f"{store}: needs mending ({listing(existing.reasons)}), but {source.path} now lacks "
            f"{listing([f'tile {tile_name(place)}' for place in sorted(gone)])}. Bring that back."
        )
    return existing


def refuse_to_lose_tiles(job: Job, archive: Path, faults: Mapping[Place, Fault]) -> None:
    """An archive may be the only copy of a tile."""
    if not faults or is_another_measurement(job.labels.attrs, None, archive):
        return
    try:
        tiles, theirs = Store(archive).tiles_and_faults()
    except HyperftirError:  # nothing can be read from it
        return
    if lost := [fault.message for place, fault in faults.items() if place in tiles and place not in theirs]:
        raise HyperftirError(
            f"{archive}: holds sound tiles that the source no longer has ({listing(lost)}), so it will not be "
            "replaced. Bring those files back, or choose another output."
        )
