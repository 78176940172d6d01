"""Whole files that a library must open from disk, kept under the store's limit."""

from collections.abc import Iterable, Iterator
from contextlib import AbstractContextManager, contextmanager, suppress
from pathlib import Path

from filelock import FileLock

from cloudfree.errors import StoreError
from cloudfree.store.objects import Store
from cloudfree.store.size_limit import local_store, pinned, size_limit


class Copy:
    """One file, in the store if that is local and else in the default store.

    It is written as a draft, which outlasts an attempt that fails.
    """

    def __init__(self, file_id: str, store: Store) -> None:
        folder = local_store(store.url)
        self._limit = size_limit(store.limits, folder)
        self._name = f"downloads/{file_id[:2]}/{file_id[2:]}"
        self._draft_name = f"downloads/{file_id[:2]}/.{file_id[2:]}.{'0' * 12}.partial"
        self.path, self._draft = Path(folder, self._name), Path(folder, self._draft_name)

    @contextmanager
    def _faults(self) -> Iterator[None]:
        try:
            yield
        except OSError as error:
            raise StoreError(f"Cannot keep a download in {self.path.parent}: {error}.") from error

    def pinned(self) -> AbstractContextManager[None]:
        """Nothing removes the file or its draft to make room while the block runs."""
        return pinned(self._name, self._draft_name)

    @contextmanager
    def locked(self) -> Iterator[None]:
        """Keep other threads and processes from writing it."""
        with self._faults():
            self.path.parent.mkdir(parents=True, exist_ok=True)
            lock = FileLock(self.path.with_name(f".{self.path.name}.lock"), is_singleton=True)
            lock.acquire()
        try:
            yield
        finally:
            lock.release()

    def exists(self) -> bool:
        if (found := self.path.is_file()) and self._limit:
            self._limit.touch(self._name)
        return found

    def read(self, start: int, stop: int) -> tuple[bytes, int]:
        """Some bytes, and the whole length."""
        with self._faults(), self.path.open("rb") as file:
            file.seek(start)
            return file.read(stop - start), file.seek(0, 2)

    def drafted(self) -> int:
        """The length of the draft."""
        with suppress(OSError):
            return self._draft.stat().st_size
        return 0

    def append(self, data: bytes) -> None:
        if self._limit:
            self._limit.admit(self._draft_name, self.drafted() + len(data))
        with self._faults(), self._draft.open("ab") as file:
            file.write(data)

    def finish(self) -> None:
        """Make the draft the file."""
        size = self.drafted()
        with self._faults():
            self._draft.replace(self.path)
        if self._limit:
            self._limit.forget(self._draft_name)
            self._limit.admit(self._name, size)

    def write(self, pieces: Iterable[bytes]) -> None:
        """Write the file from its start."""
        with self.locked():
            with self._faults():
                self._draft.write_bytes(b"")
            try:
                for piece in pieces:
                    self.append(piece)
            except Exception:
                self._draft.unlink(missing_ok=True)
                raise
            self.finish()

    def delete(self) -> None:
        with self._faults():
            self.path.unlink(missing_ok=True)
        if self._limit:
            self._limit.forget(self._name)
