"""Reading and writing whole files in a local folder or under a remote prefix."""

import errno
import json
import os
import shutil
import tempfile
import uuid
from collections.abc import Callable, Iterator
from contextlib import contextmanager, suppress
from pathlib import Path
from typing import Any

from cloudfree.errors import CloudfreeError, InputError, StoreError
from cloudfree.io.hosts import certificate_advice, get_host
from cloudfree.io.limits import RunLimits
from cloudfree.io.locations import is_url, join, redact
from cloudfree.io.s3 import USUAL, lacks_keys, open_s3, unavailable

#: A disk with less room than this, just after a write has failed, is why it failed.
_FULL_BYTES = 2**16
_PARTS_AT_ONCE = 10  # of a large upload, as s3fs has it by default


class Folder:
    """A local folder or a remote prefix whose files appear whole or not at all.

    With no ``limits``, each request waits for its host as a lone one does.
    """

    def __init__(self, url: str, role: str, limits: RunLimits | None = None) -> None:
        self.url, self.role, self.limits = url.rstrip("/") or "/", role, limits
        self.fs: Any = None
        self.root, self.is_s3 = self.url, url.startswith("s3://")
        if is_url(url):
            self.fs, self.root = _open_filesystem(self.url, role)

    @contextmanager
    def faults(self, doing: str) -> Iterator[None]:
        """Turn whatever the block raises into an error that names this folder."""
        try:
            yield
        except CloudfreeError:
            raise
        except Exception as error:  # every fsspec back end has errors of its own
            failed = f"Cannot {doing} the {self.role} {self.url}"
            if getattr(error, "errno", None) in (errno.ENOSPC, errno.EDQUOT):
                raise StoreError(f"{failed}: {self._no_room(error)}") from error
            if advice := certificate_advice(error, "AWS_CA_BUNDLE"):
                raise InputError(f"{failed}: {advice}.") from None
            message = f"{failed}: {redact(error)}."
            if lacks_keys(error):
                raise InputError(
                    f"{message} Set AWS_ACCESS_KEY_ID and AWS_SECRET_ACCESS_KEY."
                ) from None
            if isinstance(error, PermissionError | NotADirectoryError | FileExistsError):
                raise InputError(f"{message} Check the location and your access to it.") from None
            raise StoreError(message) from error

    def _no_room(self, error: Any) -> str:
        cause = os.strerror(error.errno)
        if self.fs:
            return (
                f"the disk of {self.scratch_folder}, where its files are drafted, is full "
                f"({cause}). Free some space there, or set TMPDIR to a folder on another disk."
            )
        return f"the disk is full ({cause}). Free some space, or choose a folder on another disk."

    def remote(self, action: Callable[..., Any], *arguments: Any, **options: Any) -> Any:
        """Call a method of ``fs``, waiting while its host is throttling or down."""

        def send() -> Any:
            try:
                return action(*arguments, **options)
            except Exception as error:
                fault = StoreError(f"Cannot reach the {self.role} {self.url}: {redact(error)}.")
                if passing := unavailable(error, fault):
                    raise passing from None
                raise

        host = get_host("/".join(self.url.split("/")[:3]))
        return host.call(send, self.limits or RunLimits.outside_a_run())

    def at_first_contact(self) -> "Folder":
        """The same folder, for the first request, which does not wait long for a wrong address."""
        return Folder(self.url, self.role, self.limits and self.limits.at_first_contact())

    def read(self, name: str, most: int | None = None) -> bytes | None:
        """A file's bytes, or the first ``most`` of them. None if there is no such file."""
        with self.faults("read"), suppress(FileNotFoundError):
            path = f"{self.root}/{name}"
            if self.fs:
                return self.remote(
                    self.fs.cat_file, path, **({"start": 0, "end": most} if most else {})
                )
            with Path(path).open("rb") as file:
                return file.read(most)
        return None

    def size(self, name: str) -> int | None:
        """A file's length in bytes, or None if there is no such file."""
        with self.faults("read"), suppress(FileNotFoundError):
            path = f"{self.root}/{name}"
            if self.is_s3:
                return self.head(name)["ContentLength"]
            return self.remote(self.fs.size, path) if self.fs else Path(path).stat().st_size
        return None

    def head(self, name: str) -> dict[str, Any]:
        """S3's answer to one HEAD. s3fs's own ``info`` follows each miss with a listing."""
        bucket, key, _ = self.fs.split_path(f"{self.root}/{name}")
        return self.remote(self.fs.call_s3, "head_object", Bucket=bucket, Key=key)

    def write(self, name: str, *parts: bytes | memoryview) -> None:
        if self.fs:
            with self.faults("write to"):
                self.remote(self.fs.pipe_file, f"{self.root}/{name}", b"".join(parts))
            return
        with self.staged(name) as draft, draft.open("wb") as file:
            file.writelines(parts)

    def write_json(self, name: str, document: Any) -> str:
        """Write a JSON file, and return where it is."""
        self.write(name, json.dumps(document, indent=1, allow_nan=False).encode(), b"\n")
        return join(self.url, name)

    @contextmanager
    def staged(self, name: str) -> Iterator[Path]:
        """Yield a local path to write, which becomes ``name`` if the block ends well."""
        target = Path(self.root, name)
        draft = self._draft_path(name)
        try:
            with self.faults("write to"):
                draft.parent.mkdir(parents=True, exist_ok=True)
                with _noticing_a_full_disk(draft.parent):
                    yield draft
                if self.fs:
                    options = {"max_concurrency": _PARTS_AT_ONCE} if self.is_s3 else {}
                    self.remote(self.fs.put_file, str(draft), f"{self.root}/{name}", **options)
                else:
                    draft.replace(target)
        finally:
            with suppress(OSError):
                draft.unlink()

    @property
    def scratch_folder(self) -> Path:
        """The folder itself if it is local, and else the system's for temporary files."""
        return Path(tempfile.gettempdir() if self.fs else self.root)

    def _draft_path(self, name: str) -> Path:
        folder = self.scratch_folder if self.fs else Path(self.root, name).parent
        return folder / f".{Path(name).name}.{uuid.uuid4().hex[:12]}.partial"

    def delete(self, name: str) -> None:
        with self.faults("write to"), suppress(FileNotFoundError):
            path = f"{self.root}/{name}"
            self.remote(self.fs.rm_file, path) if self.fs else Path(path).unlink()

    def walk(self, prefix: str = "") -> list[tuple[str, int, float]]:
        """The name, size and modification time of every file at any depth whose name starts so."""
        found = []
        with self.faults("read"), suppress(FileNotFoundError):
            if self.fs:
                for path, info in self.remote(self.fs.find, self.root, detail=True).items():
                    modified = info.get("LastModified") or self.fs.modified(path)
                    found.append((path[len(self.root) + 1 :], info["size"], modified.timestamp()))
            else:
                for folder, _, names in os.walk(self.root):
                    inner = Path(folder).relative_to(self.root).as_posix()
                    for name in names:
                        with suppress(FileNotFoundError):  # a running job may have moved it
                            stat = os.lstat(f"{folder}/{name}")
                            own = name if inner == "." else f"{inner}/{name}"
                            found.append((own, stat.st_size, stat.st_mtime))
        return [each for each in found if each[0].startswith(prefix)]

    def check_writable(self) -> None:
        """Fail now, and not after the work is done, if nothing can be written here."""
        trial = f".cloudfree-{uuid.uuid4().hex[:12]}"
        self.at_first_contact().write(trial, b"")
        self.delete(trial)


@contextmanager
def _noticing_a_full_disk(folder: Path) -> Iterator[None]:
    """HDF5 and SQLite report a full disk in words of their own, with no error number."""
    try:
        yield
    except CloudfreeError:
        raise
    except Exception as error:
        if shutil.disk_usage(folder).free < _FULL_BYTES:
            raise OSError(errno.ENOSPC, os.strerror(errno.ENOSPC)) from error
        raise


def _open_filesystem(url: str, role: str) -> tuple[Any, str]:
    import fsspec

    try:
        if url.startswith("s3://"):
            return open_s3(USUAL), url.removeprefix("s3://")
        return fsspec.core.url_to_fs(url)
    except (ImportError, ValueError) as error:
        raise InputError(
            f"Cannot use {redact(url)} as the {role}: {error}. Give a folder or an s3:// URL."
        ) from None
