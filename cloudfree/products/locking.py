"""One run at a time moves its files into an output folder, whichever user or machine it is of."""

import time
from collections.abc import Callable, Iterator
from contextlib import contextmanager, suppress
from pathlib import Path

from filelock import FileLock

from cloudfree.store.folder import Folder

_LOCK = ".cloudfree-lock"
#: A bucket's lock is an object, which a killed run leaves behind. A living run renews it.
_STALE_SECONDS = 120


@contextmanager
def locked(folder: Folder) -> Iterator[Callable[[], None]]:
    """Hold the folder. Yields what must be called now and then, for as long as it is held."""
    if not folder.fs:
        with folder.faults("write to"), FileLock(Path(folder.root, _LOCK), mode=0o666):
            yield lambda: None
        return
    path = f"{folder.root}/{_LOCK}"
    with folder.faults("write to"):
        while not _taken(folder, path):
            time.sleep(0.2)
    try:
        yield lambda: folder.write(_LOCK, b"")
    finally:
        folder.delete(_LOCK)


def _taken(folder: Folder, path: str) -> bool:
    with suppress(FileExistsError):
        folder.remote(folder.fs.pipe_file, path, b"", mode="create")
        return True
    with suppress(FileNotFoundError):
        if time.time() - folder.remote(folder.fs.modified, path).timestamp() > _STALE_SECONDS:
            folder.delete(_LOCK)
    return False
