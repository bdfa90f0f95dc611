"""OUT.partial: the one writer's lock, what the work is for, and the rename that completes a store.

OUT.partial/lock          held while a writer lives
OUT.partial/job.json      the settings and the inputs' stamps
OUT.partial/work-*/       a record for each finished tile, and temporary files
OUT.partial/inputs/       what the caller gave in memory, as files for the workers
OUT.partial/store/        becomes OUT
"""

import json
import uuid
from collections.abc import Iterator
from contextlib import contextmanager, suppress
from pathlib import Path
from typing import Any

from filelock import FileLock, Timeout

from hyperftir._errors import HyperftirError, listing
from hyperftir._store.metadata import store_content
from hyperftir._system.atomic import remove, rename, replacing


def check_output(output: Path, content: str, inputs: list[Path], overwrite: bool) -> None:
    """Refuse an output that would cost the user anything."""
    real = output.resolve()
    for path in inputs:
        if path.resolve().is_relative_to(real) and (path.is_dir() or store_content(output)):
            raise HyperftirError(f"{output}: is, or holds, the input {path}. Choose another output.")
        if real.is_relative_to(path.resolve()):
            raise HyperftirError(f"{output}: would be written into the input {path}. Choose another output.")
    if store := next(filter(store_content, real.parents), None):
        raise HyperftirError(f"{output}: would be written inside the store {store}. Choose another output.")
    if not (output.exists() or output.is_symlink()) or (output.is_dir() and not any(output.iterdir())):
        return
    found = store_content(output)
    if found != content:
        what = f"holds {found}, not {content}" if found else "exists and is not a hyperftir store"
        raise HyperftirError(f"{output}: {what}, so it will not be replaced. Choose a new name that ends in .zarr.")
    if not overwrite:
        raise HyperftirError(f"{output}: exists already. Choose another name, or add --overwrite to replace it.")


class Partial:
    def __init__(self, output: Path) -> None:
        self.output, self.path = output, output.with_name(output.name + ".partial")
        self.store, self._manifest = self.path / "store", self.path / "job.json"
        self.inputs = self.path / "inputs"

    def manifest(self) -> dict[str, Any] | None:
        """What the unfinished work is for, if there is any."""
        try:
            return dict(json.loads(self._manifest.read_bytes())) if self.store.is_dir() else None
        except (OSError, ValueError):
            return None

    @contextmanager
    def locked(self) -> Iterator[None]:
        """The operating system frees the lock when its holder dies, however it dies."""
        ours = ("lock", "job.json", "work-", "inputs", "store", "replaced", "._", ".DS_Store", ".nfs")
        if self.path.exists() and not (
            self.path.is_dir() and all(child.name.startswith(ours) for child in self.path.iterdir())
        ):
            raise HyperftirError(
                f"{self.path}: exists and was not made by hyperftir. Move it away, or choose another output."
            )
        self.path.mkdir(parents=True, exist_ok=True)
        lock = FileLock(self.path / "lock")
        try:
            lock.acquire(blocking=False)
        except Timeout:
            raise HyperftirError(
                f"{self.output}: another hyperftir is writing it now. Wait for that one to finish, or stop it. "
                f"If none is running, delete {lock.lock_file}."
            ) from None
        try:
            yield
        finally:
            spent = not self.store.exists()
            if spent:
                with suppress(OSError):
                    self._clear("lock")
                    (self.path / "lock").unlink()
            lock.release()
            if spent:
                with suppress(OSError):
                    (self.path / "lock").unlink(missing_ok=True)  # Windows cannot delete it while it is held
                    self.path.rmdir()

    def _clear(self, *kept: str) -> None:
        self._manifest.unlink(missing_ok=True)
        for child in self.path.iterdir():
            if child.name not in kept:
                remove(child)

    def begin(self, settings: dict[str, Any], stamps: dict[str, list[int]], work: str | None) -> Path:
        """Record the job, and return its work folder. Without `work`, what was here is discarded."""
        if work is None:
            self._clear("lock", "inputs")
            work = f"work-{uuid.uuid4().hex[:8]}"
        (self.path / work).mkdir(exist_ok=True)
        with replacing(self._manifest) as temporary:
            temporary.write_text(json.dumps({"work": work, "settings": settings, "stamps": stamps}), encoding="utf-8")
        self.store.mkdir(exist_ok=True)
        for leftover in (self.path / work).glob("*.partial"):
            leftover.unlink(missing_ok=True)
        return self.path / work

    def publish(self) -> None:
        """An old store is moved aside only now, and deleted only once the new one has its name."""
        replaced = self.path / "replaced"
        if self.output.exists():
            remove(replaced)
            rename(self.output, replaced)
        try:
            rename(self.store, self.output)
        except BaseException:
            if replaced.exists() and not self.output.exists():
                rename(replaced, self.output)
            raise


def differences(manifest: dict[str, Any], settings: dict[str, Any], stamps: dict[str, list[int]]) -> str:
    """Why unfinished work cannot be continued, or nothing."""
    then = manifest["settings"]
    changed = [
        f"{key} was {then.get(key)!r:.80} and is now {value!r:.80}"
        for key, value in json.loads(json.dumps(settings)).items()
        if then.get(key) != value
    ]
    if changed:
        return f"was begun with another recipe or source: {listing(changed, 4)}"
    return changed_inputs(manifest["stamps"], stamps)


def changed_inputs(then: dict[str, list[int]], now: dict[str, list[int]]) -> str:
    """The files that have changed or gone, or nothing. A tile that has arrived since is welcome."""
    files = [name for name, stamp in then.items() if now.get(name) != stamp]
    return f"was begun before these inputs changed: {listing(files)}" if files else ""
