"""Where a store may be written, and what it may replace: only what we can prove that we wrote."""

from pathlib import Path

from hyperftir._errors import HyperftirError, listing
from hyperftir._store.inspection import additions
from hyperftir._store.metadata import is_original, store_content


def is_taken(output: Path) -> bool:
    return (output.exists() or output.is_symlink()) and not (output.is_dir() and not any(output.iterdir()))


def check_output(output: Path, content: str, inputs: list[Path]) -> None:
    """Refuse a place that would cost the user anything. After this, the output is free or is a store of ours."""
    real = output.resolve()
    for path in inputs:
        if path.resolve().is_relative_to(real) and (path.is_dir() or store_content(output)):
            raise HyperftirError(f"{output}: is, or holds, the input {path}. Choose another output.")
        if real.is_relative_to(path.resolve()):
            raise HyperftirError(f"{output}: would be written into the input {path}. Choose another output.")
    if store := next(filter(store_content, real.parents), None):
        raise HyperftirError(f"{output}: would be written inside the store {store}. Choose another output.")
    if not is_taken(output):
        return
    found = store_content(output)
    if found != content or not is_original(output):
        what = f"holds {found}, not {content}" if found else "exists and is not a hyperftir store"
        what = "has our attributes, but was saved by another program" if found == content else what
        raise HyperftirError(f"{output}: {what}, so it will not be replaced. Choose a new name that ends in .zarr.")


def check_nothing_added(output: Path) -> None:
    if added := is_taken(output) and additions(output):
        raise HyperftirError(
            f"{output}: also holds {listing(added)}, which hyperftir did not write, so it will not be replaced. "
            "Move that out of the store, or choose another output."
        )


def exists_already(output: Path) -> HyperftirError:
    return HyperftirError(f"{output}: exists already. Choose another name, or add --overwrite to replace it.")
