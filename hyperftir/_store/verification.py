"""`verify`: every byte of a store against its checksum."""

from pathlib import Path
from typing import NamedTuple

from hyperftir._errors import HyperftirError, listing
from hyperftir._store.inspection import additions, inspect_store
from hyperftir._store.metadata import is_original, is_zarr
from hyperftir._system.paths import PathLike, absolute


class Verified(NamedTuple):
    """`unchecked` says in words what has no checksum."""

    store: Path
    unchecked: str


def verify(store: PathLike) -> Verified:
    """Read a store that `convert` or `ingest` wrote, and check every byte of it.

    Raises
    ------
    HyperftirError
        If anything is missing, damaged or changed. The message names the tiles and the files.

    Returns
    -------
    A named tuple of the `store`, and of what was left `unchecked`. That is empty unless the store has format 1,
    or others have added to it.

    Examples
    --------
    >>> header = simulate.Mosaic(tile_size=8, points=311, drift=0).write("slide")
    >>> store = convert(header, "slide.zarr", wavenumber_range=(900, 1800))
    >>> verify(store).unchecked
    ''
    """
    path = absolute(store)
    if not is_original(path):
        cause = (
            "is not a store that hyperftir wrote, or its zarr.json is damaged" if path.exists() else "does not exist"
        )
        raise HyperftirError(
            f"{path}: {cause}. {'A copy that xarray saved has no checksums. ' * is_zarr(path)}Check the path."
        )
    found = inspect_store(path, every_byte=True)
    found.tiles |= dict.fromkeys(found.edited, "is not what was written")
    found.refuse_damage()
    added = additions(path)
    parts = (
        found.unchecked and f"{found.unchecked}, as format 1 has no checksums for them",
        f"{listing(added)}, which others added" if added else "",
    )
    return Verified(path, "; ".join(filter(None, parts)))
