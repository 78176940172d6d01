"""An output folder whose new files appear together, once the whole run has succeeded."""

import shutil
import time
from collections.abc import Iterator
from contextlib import AbstractContextManager, contextmanager, nullcontext, suppress
from pathlib import Path

from filelock import FileLock

from cloudfree.errors import CloudfreeError
from cloudfree.store import digest
from cloudfree.store.folder import Folder
from cloudfree.text.locations import home

_PREFIX = ".cloudfree-staging-"
_ABANDONED_SECONDS = 7 * 86_400
#: These point at the other files, so they come last, and the summary last of all.
_LAST = (".vrt", ".json", "catalog.json", ".html", "summary.json")


class StagedOutput(Folder):
    """Writes go to a hidden folder until ``commit``. Reads see what is published."""

    def __init__(self, url: str, draft_id: str) -> None:
        super().__init__(url, "output folder")
        self._drafts = Folder(f"{self.url}/{_PREFIX}{draft_id}", self.role)

    def write(self, name: str, *parts: bytes | memoryview) -> None:
        self._drafts.write(name, *parts)

    @contextmanager
    def staged(self, name: str) -> Iterator[Path]:
        with self._drafts.staged(name) as path:
            yield path

    def waiting(self) -> dict[str, int]:
        """The size of each file that is not yet committed."""
        return {
            name: size for name, size, _ in self._drafts.walk() if not name.endswith(".partial")
        }

    def _one_at_a_time(self) -> AbstractContextManager[object]:
        with suppress(OSError):
            (home() / "locks").mkdir(parents=True, exist_ok=True)
            return FileLock(home() / "locks" / digest(self.url))
        return nullcontext()

    def commit(self) -> None:
        """Move the files into place. Each move is atomic, and a failed call can be repeated."""
        names = sorted(
            self.waiting(),
            key=lambda name: max(
                (n for n, end in enumerate(_LAST, 1) if name.endswith(end)), default=0
            ),
        )
        with self._one_at_a_time(), self.faults("write to"):
            for name in names:
                draft, target = f"{self._drafts.root}/{name}", f"{self.root}/{name}"
                if self.fs:
                    self.fs.cp_file(draft, target)
                else:
                    Path(target).parent.mkdir(exist_ok=True)
                    Path(draft).replace(target)

    @contextmanager
    def discarding_drafts(self) -> Iterator[None]:
        """However the block ends, remove what it wrote and did not commit."""
        try:
            yield
        finally:
            self._discard()

    def _discard(self) -> None:
        """Remove this run's hidden folder, and those that killed runs left long ago."""
        with suppress(CloudfreeError, OSError):
            if self.fs:
                for name, _, modified in list(self.walk(_PREFIX)):
                    if (
                        f"{self.url}/{name}".startswith(self._drafts.url)
                        or time.time() - modified > _ABANDONED_SECONDS
                    ):
                        self.delete(name)
                return
            for path in Path(self.root).glob(f"{_PREFIX}*"):
                if (
                    str(path) == self._drafts.root
                    or time.time() - path.stat().st_mtime > _ABANDONED_SECONDS
                ):
                    shutil.rmtree(path)
