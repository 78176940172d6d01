"""One run at a time moves its files into an output folder, whichever user or machine it is of."""

import time
from collections.abc import Callable, Iterator
from contextlib import contextmanager
from email.utils import parsedate_to_datetime
from pathlib import Path
from uuid import uuid4

from filelock import FileLock

from cloudfree.errors import StoreError
from cloudfree.hosts.s3 import status_of
from cloudfree.store.folder import Folder

_LOCK = ".cloudfree-lock"
#: A bucket's lock is an object, which a killed run leaves behind. A living run renews it.
_STALE_SECONDS = 120
#: A write's condition did not hold, or another write was under way. Services differ in their words.
_NOT_MET, _CONFLICT = 412, 409
_NOT_IMPLEMENTED = 501
_RENEWALS = 5  # tries


@contextmanager
def locked(folder: Folder) -> Iterator[Callable[[], None]]:
    """Hold the folder. Yields what must be called now and then, for as long as it is held."""
    if not folder.fs:
        with folder.faults("write to"), FileLock(Path(folder.root, _LOCK), mode=0o666):
            yield lambda: None
        return
    if not folder.is_s3:  # conditional writes are S3's
        yield lambda: None
        return
    lock = _BucketLock(folder)
    with folder.faults("write to"):
        while not lock.take():
            time.sleep(0.2)
    try:
        yield lock.renew
    finally:
        lock.release()


class _BucketLock:
    """Each write is conditional and has new content, so that only one can follow a given ETag."""

    def __init__(self, folder: Folder) -> None:
        self._folder, self._content, self._etag = folder, b"", ""

    def _write(self, **condition: str) -> bool:
        folder, content = self._folder, uuid4().hex.encode()
        path = f"{folder.root}/{_LOCK}"
        try:
            answer = folder.remote(folder.fs.pipe_file, path, content, **condition)
        except OSError as error:
            if status_of(error) == _NOT_IMPLEMENTED and "IfMatch" in condition:
                # Such a service can only create a lock, so two runs may both replace a stale one.
                folder.delete(_LOCK)
                return self._write(IfNoneMatch="*")
            is_gone = isinstance(error, FileNotFoundError) and "IfMatch" in condition
            if status_of(error) not in (_NOT_MET, _CONFLICT) and not is_gone:
                raise
            # A write whose answer was lost is sent again, and is then refused because of itself.
            if folder.read(_LOCK) != content:
                return False
            answer = folder.head(_LOCK)
        self._content, self._etag = content, answer["ETag"]
        return True

    def take(self) -> bool:
        """Create the lock, or replace a stale one. False if another run has it."""
        if self._write(IfNoneMatch="*"):
            return True
        try:
            held = self._folder.head(_LOCK)
        except FileNotFoundError:
            return False
        # By the service's clock, since this machine's may be minutes out.
        now = parsedate_to_datetime(held["ResponseMetadata"]["HTTPHeaders"]["date"])
        is_stale = (now - held["LastModified"]).total_seconds() > _STALE_SECONDS
        return is_stale and self._write(IfMatch=held["ETag"])

    def _is_ours(self) -> bool:
        return self._folder.read(_LOCK) == self._content

    def renew(self) -> None:
        with self._folder.faults("write to"):
            # Another run's try for the lock can make this write conflict, and leave the lock ours.
            for _ in range(_RENEWALS):
                if self._is_ours() and self._write(IfMatch=self._etag):
                    return
        raise StoreError(
            f"Another run took over {self._folder.url} while this one was moving its files in. "
            "Run the job again."
        )

    def release(self) -> None:
        if self._is_ours():
            self._folder.delete(_LOCK)
