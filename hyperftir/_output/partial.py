"""OUT.partial: the one writer's lock, what the work is for, and the renames that complete a store.

OUT.partial/hyperftir-work   an empty file, whose name shows that the folder is ours
OUT.partial/hyperftir.lock   held while a writer lives
OUT.partial/job.json         the settings and the inputs' stamps
OUT.partial/work-*/          a record for each finished tile, what surveys saw, and temporary files
OUT.partial/inputs/          what the caller gave in memory, as files for the workers
OUT.partial/store/           becomes OUT, or when OUT is mended, its new files
OUT.partial/replaced/        the old OUT, for a moment
"""

import json
import re
import uuid
from collections.abc import Iterator
from contextlib import contextmanager, suppress
from pathlib import Path
from typing import Any

from filelock import FileLock, Timeout

from hyperftir._errors import HyperftirError
from hyperftir._store.manifest import MANIFEST_FILE
from hyperftir._system.atomic import (
    check_length,
    check_replaceable,
    discard,
    remove,
    rename,
    replacing,
    sync,
    sync_tree,
)

_MARK, _LOCK = "hyperftir-work", "hyperftir.lock"
_OURS = re.compile(r"job\.json(\..*\.partial)?|work-[0-9a-f]{8}|inputs|store|replaced|probe-*|lock")
_LONGEST = len("/store/visible_overview_x/zarr.json"), len("/inputs/background_0000_0000.npy.12345678.partial")


class BusyError(HyperftirError):
    """Another process is writing this output."""


class Partial:
    def __init__(self, output: Path) -> None:
        self.output = output
        self.path = output.with_name(output.name + ".partial")
        self.store, self.inputs = self.path / "store", self.path / "inputs"
        self._job, self._replaced = self.path / "job.json", self.path / "replaced"

    def job(self) -> dict[str, Any] | None:
        """What the unfinished work is for, if there is any."""
        try:
            found = json.loads(self._job.read_bytes())
            is_ours = "hyperftir_content" in found["settings"] and _OURS.fullmatch(found["work"]) and "stamps" in found
            return dict(found) if is_ours and self.store.is_dir() else None
        except (OSError, ValueError, KeyError, TypeError):
            return None

    def check_ownership(self) -> None:
        if not (self.path.exists() or self.path.is_symlink()):
            return
        if self.path.is_dir() and self.path.resolve() == self.path.parent.resolve() / self.path.name:
            try:
                names = {child.name for child in self.path.iterdir()}
            except FileNotFoundError:  # another process has just finished with it
                return
            if not names or names & {_MARK, _LOCK} or self.job():
                return
        raise HyperftirError(
            f"{self.path}: exists and was not made by hyperftir. Move it away, or choose another output."
        )

    @contextmanager
    def locked(self) -> Iterator[None]:
        """The operating system frees the lock when its holder dies, however it dies."""
        self.check_ownership()
        self.path.parent.mkdir(parents=True, exist_ok=True)
        lock = FileLock(self.path / _LOCK)
        with suppress(FileExistsError):
            self.path.mkdir()
        try:
            lock.acquire(blocking=False)
            (self.path / _MARK).touch()
        except (Timeout, FileNotFoundError) as error:  # its last holder may be removing the folder just now
            lock.release()
            if not isinstance(error, Timeout) and self.path.exists():
                check_length(self.path, len(_LOCK) + 1)
            raise BusyError(
                f"{self.output}: another hyperftir is writing it now. Wait for that one to finish, or stop it. "
                f"If none is running, delete {lock.lock_file}."
            ) from None
        try:
            for path in (self.path / _MARK, self.path):
                sync(path)
            if self._replaced.exists() and not self.output.exists():  # stopped between two renames
                rename(self._replaced, self.output)
            yield
        finally:
            spent = self.path.exists() and not self.store.exists()
            if spent:
                self._clear(discard)
            if spent := spent and not any(map(_OURS.fullmatch, (child.name for child in self.path.iterdir()))):
                with suppress(OSError):
                    (self.path / _MARK).unlink()
                    (self.path / _LOCK).unlink()
            lock.release()
            if spent:
                with suppress(OSError):
                    self.path.rmdir()

    def _clear(self, how: Any, *kept: str) -> None:
        how(self._job)
        for child in list(self.path.iterdir()):
            is_the_only_copy = child == self._replaced and not self.output.exists()
            if _OURS.fullmatch(child.name) and child.name not in kept and not is_the_only_copy:
                how(child)

    def rehearse(self, *, replaces: bool, surveys: bool) -> None:
        """Find out before the work whether it could be finished."""
        check_length(self.path, _LONGEST[surveys or self.inputs.exists()])
        probe = self.path / "probe"
        for leftover in (probe, self.path / "probe-", self._replaced):
            remove(leftover)
        probe.mkdir()
        check_replaceable(probe, self.path / "probe-")
        remove(probe)
        if replaces and self.output.exists():
            check_replaceable(self.output, self._replaced)

    def begin(self, settings: dict[str, Any], stamps: dict[str, list[int]], work: str | None) -> Path:
        """Record the job, and return its work folder. Without `work`, what was here is discarded."""
        if work is None:
            self._clear(remove, "inputs")
            work = f"work-{uuid.uuid4().hex[:8]}"
        (self.path / work).mkdir(exist_ok=True)
        with replacing(self._job) as temporary:
            temporary.write_text(json.dumps({"work": work, "settings": settings, "stamps": stamps}), encoding="utf-8")
            sync(temporary)
        self.store.mkdir(exist_ok=True)
        for leftover in (self.path / work).glob("*.partial"):
            remove(leftover)
        return self.path / work

    def publish(self) -> None:
        """An old store is moved aside only now, and deleted only once the new one is on the disk under its name."""
        sync_tree(self.store)
        if self.output.exists():
            rename(self.output, self._replaced)
        try:
            rename(self.store, self.output)
        except BaseException:
            if self._replaced.exists() and not self.output.exists():
                rename(self._replaced, self.output)
            raise
        sync(self.output.parent)

    def mend(self, obsolete: list[str]) -> None:
        """Move the new files into the store. The manifest goes last, so until then the store shows as damaged."""
        sync_tree(self.store)
        names = [path.relative_to(self.store).as_posix() for path in self.store.rglob("*") if path.is_file()]
        for name in set(obsolete) - set(names):
            remove(self.output / name)
        for group in ([name for name in names if name != MANIFEST_FILE], [MANIFEST_FILE]):
            for name in group:
                (self.output / name).parent.mkdir(parents=True, exist_ok=True)
                rename(self.store / name, self.output / name)
            for folder in {self.output / parent for name in group for parent in Path(name).parents}:
                sync(folder)
        remove(self.store)
