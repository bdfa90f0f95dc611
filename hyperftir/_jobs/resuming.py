"""Which tiles need not be done again: those of a run that was stopped, and the sound ones of a store to mend."""

from collections.abc import Mapping
from concurrent.futures import ThreadPoolExecutor
from pathlib import Path
from typing import Any

import numpy as np

from hyperftir._errors import HyperftirError, listing, log
from hyperftir._jobs.existing import Existing
from hyperftir._jobs.job import Job
from hyperftir._jobs.partial import Partial
from hyperftir._jobs.records import Record, discard_record, read_record, write_record
from hyperftir._model.grid import Place, tile_name
from hyperftir._model.source import DamagedTileError
from hyperftir._progress import progress_of
from hyperftir._store.shard import shard_digest, shard_path
from hyperftir._system.paths import stamp

Stamps = dict[str, list[int]]


def inputs_of(job: Job, files: list[Path]) -> dict[str, Path]:
    """By their roles, and not by their paths. The header's content is among the settings."""
    tiles = {tile_name(place): tile.path for place, tile in job.source.tiles.items()}
    return tiles | {f"input {number}": path for number, path in enumerate(files)}


def stamps_of(inputs: Mapping[str, Path]) -> Stamps:
    return {role: stamp(path) for role, path in inputs.items() if path.exists()}


def changed_inputs(then: Stamps, inputs: Mapping[str, Path]) -> str:
    """The files that have changed or gone, or nothing. A tile that has arrived since is welcome."""
    now = stamps_of(inputs)
    files = [inputs.get(role, f"tile {role}") for role, old in then.items() if now.get(role) != old]
    return f"was begun before these inputs changed: {listing(files)}" if files else ""


def continuation(
    job: Job, partial: Partial, settings: dict[str, Any], inputs: Mapping[str, Path], overwrite: bool
) -> str | None:
    """The work folder of an earlier run of this very job, if there is one."""
    earlier = partial.job()
    if earlier is None:
        return None
    work = partial.path / earlier["work"]
    if not any(path.suffix != ".partial" for path in work.glob("*")):
        return None
    then = earlier["settings"]
    changed = [
        f"{key} was {then.get(key)!r:.80} and is now {value!r:.80}"
        for key, value in settings.items()
        if then.get(key) != value
    ]
    cause = f"was begun with another recipe or source: {listing(changed, 4)}" if changed else ""
    renewed = [] if cause else _copied_again(job, work, earlier["stamps"], stamps_of(inputs))
    stamps = {role: old for role, old in earlier["stamps"].items() if role not in set(map(tile_name, renewed))}
    cause = cause or changed_inputs(stamps, inputs)
    if cause and not overwrite:
        raise HyperftirError(
            f"{partial.path}: {cause}. Run the first command again to go on, or add --overwrite to start afresh."
        )
    if cause:
        log.info("Starting afresh, as %s %s.", partial.path, cause)
    for place in renewed:
        discard_record(work, place)
    return None if cause else work.name


def _copied_again(job: Job, work: Path, then: Stamps, now: Stamps) -> list[Place]:
    """The faulty tiles whose files have changed since, as the user was told to change them."""
    changed = [place for place in job.source.tiles if then.get(tile_name(place)) != now.get(tile_name(place))]
    records = {place: record for place in (job.source.tiles if changed else ()) if (record := read_record(work, place))}
    faults = job.faults({place: record.findings for place, record in records.items() if not record.damage})
    return [place for place in changed if place in faults or (place in records and records[place].damage)]


def finished_tiles(job: Job, partial: Partial, *, every_byte: bool) -> dict[Place, Record]:
    """The tiles that an earlier run left whole. A power cut may have spoilt any that it had not synced."""
    earlier = partial.job()
    if earlier is None:
        return {}
    records = {
        place: record for place in job.source.tiles if (record := read_record(partial.path / earlier["work"], place))
    }

    def is_whole(place: Place) -> bool:
        shard, record = shard_path(partial.store, job.labels.stored, place), records[place]
        try:
            fits = shard.stat().st_size == record.shard_bytes > 0
            return fits and (not every_byte or shard_digest(shard, job.layout) == record.digest)
        except (FileNotFoundError, DamagedTileError):
            return False

    if not (every_byte and records):
        return {place: record for place, record in records.items() if is_whole(place)}
    whole: dict[Place, Record] = {}
    with progress_of(f"Checking {partial.path.name}") as progress, ThreadPoolExecutor(4) as pool:
        for number, (place, sound) in enumerate(zip(records, pool.map(is_whole, records), strict=True), 1):
            whole |= {place: records[place]} if sound else {}
            progress(number, len(records))
    return whole


def kept_tiles(job: Job, existing: Existing, work: Path) -> dict[Place, Record]:
    """Give the store's sound tiles records, from its maps. Their shards stay where they are."""
    import zarr
    from zarr.storage import LocalStore

    found, (height, width) = existing.found, job.grid.tile_shape
    assert found.manifest is not None
    differs = any(found.attrs.get(key) != job.labels.attrs.get(key) for key in ("backend", "hyperftir_version"))
    if differs and existing.kept.keys() <= job.source.tiles.keys():
        return {}  # so that the attributes stay true of every tile
    store = LocalStore(found.path, read_only=True)
    # By the manifest's copy of their metadata, in case their own is what was damaged
    arrays = [
        zarr.Array.from_dict(zarr.storage.StorePath(store, name), found.manifest.nodes[name]) for name in job.maps
    ]
    down, across = arrays[0].chunks if arrays else job.grid.image_shape
    chunks: dict[tuple[int, int], list[Place]] = {}
    for place in existing.kept:
        chunks.setdefault((place[0] * height // down, place[1] * width // across), []).append(place)
    kept = {}
    for (row, column), places in chunks.items():
        if any(f"{name}/c/{row}/{column}" in found.files for name in job.maps):
            continue
        blocks = np.array([array.blocks[row, column] for array in arrays], "<f4")
        for place in places:
            top, left = place[0] * height % down, place[1] * width % across
            maps = blocks[:, top : top + height, left : left + width].tobytes() if arrays else b""
            record = existing.kept[place]
            kept[place] = record._replace(findings={k: v for k, v in record.findings.items() if k != "file"})
            write_record(work, place, kept[place], maps)
    return kept
