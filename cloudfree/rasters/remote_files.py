"""Remote files made to look local, by ranges or whole, and which version of each a server has."""

import io
import threading
import uuid
from collections.abc import Iterable, Iterator
from contextlib import AbstractContextManager, contextmanager, nullcontext, suppress
from functools import lru_cache
from pathlib import Path

from filelock import FileLock

from cloudfree.errors import ChangedError, ReadError, StoreError
from cloudfree.io.access import ByteRange
from cloudfree.io.http import HttpError, host_name
from cloudfree.io.limits import RunLimits
from cloudfree.io.locations import beside, file_name, is_url, redact, unsigned
from cloudfree.io.providers import get_access
from cloudfree.io.size_limit import local_store, pinned, size_limit
from cloudfree.io.store import Store
from cloudfree.sensors.scene import Asset

_HEAD = 32 * 1024
_PAGE = 8 * 1024
_MOST_AHEAD = 1024 * 1024
DOWNLOAD_STEP = 16 * 1024 * 1024

#: The hosts that have answered a request for a range with that range.
_ranged_hosts: set[str] = set()
_first_ranges = [threading.Lock() for _ in range(1024)]

#: Those through which GDAL gives a raster its gaps, place or scale.
_SIDE_FILES = (".msk", ".aux.xml")
_UNKNOWN = "unknown:"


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


def whole_file(asset: Asset) -> Asset:
    """The file, whichever of its layers the asset is."""
    return asset.model_copy(update={"member": None, "located_by": None})


def copy_of(asset: Asset, store: Store) -> Copy:
    """Where the whole file is kept. Its layers all share the one copy."""
    return Copy(whole_file(asset).file_id, store)


def _fetch(asset: Asset, start: int, stop: int, copy: Copy, limits: RunLimits) -> ByteRange | None:
    """As ``Access.fetch``, but never of another version of the file than the job began with."""
    access = get_access(asset.access)
    try:
        found = access.fetch(asset.href, start, stop, copy.write, limits)
    except HttpError as error:
        if error.status == 416:  # the range may lie beyond a shorter file
            _check_version(asset, copy, limits)
        raise
    if not (found and found.validator and found.validator in asset.version):
        _check_version(asset, copy, limits)
    return found


def _check_version(asset: Asset, copy: Copy, limits: RunLimits) -> None:
    """The server is asked as it was at first, since some give a part of a file another ETag."""
    if (
        asset.is_watched
        and (get_access(asset.access).version(asset.href, limits) or "") not in asset.version
    ):
        copy.delete()
        raise ChangedError(redact(asset.href))


def read_range(asset: Asset, store: Store, start: int, stop: int) -> ByteRange:
    """Some of a file's bytes. A server that cannot send ranges is asked for the file only once."""
    copy, host = copy_of(asset, store), host_name(asset.href)
    first = _first_ranges[hash(asset.href) % len(_first_ranges)]
    with copy.pinned(), nullcontext() if host in _ranged_hosts else first:
        if not copy.exists():
            if found := _fetch(asset, start, stop, copy, store.limits):
                _ranged_hosts.add(host)
                return found
            _ranged_hosts.discard(host)
        return ByteRange(*copy.read(start, stop))


def read_whole(asset: Asset, limits: RunLimits) -> bytes:
    """A small source file."""
    return get_access(asset.access).read(asset.href, limits, is_download=True)


@lru_cache(maxsize=2048)
def _small_range(file: Asset, store: Store, start: int, stop: int) -> ByteRange:
    """Kept because each opening of a file reads the same headers again."""
    return read_range(file, store, start, stop)


def _remembered(asset: Asset, store: Store, start: int, stop: int) -> ByteRange:
    file = Asset(**asset.model_dump(include={"href", "version", "is_watched", "access", "format"}))
    return _small_range(file, store, start, stop)


def file_head(asset: Asset, store: Store) -> ByteRange:
    """A remote file's first bytes and its length."""
    return _remembered(asset, store, 0, _HEAD)


def forget_heads() -> None:
    """Drop what is remembered of files, after one of them turned out to be faulty."""
    _small_range.cache_clear()


def forget_file(asset: Asset, store: Store) -> None:
    """The same, and drop any copy of this faulty file, so that the next try fetches it anew."""
    forget_heads()
    copy_of(asset, store).delete()


class RangeFile(io.RawIOBase):
    """A read-only file over range requests, which reads further ahead the longer it runs on.

    An exception cannot pass through GDAL, so a fault is added to ``faults`` for the caller.
    """

    def __init__(self, asset: Asset, store: Store, faults: list[Exception]) -> None:
        self._asset, self._store, self._faults = asset, store, faults
        head = file_head(asset, store)
        self._size, self._buffer, self._start = head.total, head.data, 0
        self._position, self._ahead = 0, _PAGE

    def tell(self) -> int:
        return self._position

    def seek(self, offset: int, whence: int = 0) -> int:
        self._position = offset + (0, self._position, self._size)[whence]
        return self._position

    def read(self, size: int = -1, /) -> bytes:
        start = self._position
        stop = self._size if size < 0 else min(start + size, self._size)
        if start >= stop or self._faults:
            return b""
        try:
            self._hold(start, stop)
        except Exception as error:
            self._faults.append(error)
            return b""
        self._position = stop
        return self._buffer[start - self._start : stop - self._start]

    def _hold(self, start: int, stop: int) -> None:
        held = self._start + len(self._buffer)
        if self._start <= start and stop <= held:
            return
        runs_on = self._start <= start <= held
        self._ahead = min(self._ahead * 4, _MOST_AHEAD) if runs_on else _PAGE
        kept = self._buffer[start - self._start :] if runs_on else b""
        first = start + len(kept)
        last = min(max(stop, first + self._ahead * (stop - start <= 4 * _HEAD)), self._size)
        read = _remembered if last - first <= _PAGE else read_range
        self._buffer, self._start = kept + read(self._asset, self._store, first, last).data, start


def _download(asset: Asset, copy: Copy, limits: RunLimits) -> None:
    """It goes on from wherever an earlier attempt stopped."""
    have, total = copy.drafted(), None
    while total is None or have < total:
        try:
            found = _fetch(asset, have, have + DOWNLOAD_STEP, copy, limits)
        except HttpError as error:
            if error.status == 416 and have:  # the draft lacked only its last step, the renaming
                break
            raise
        if found is None:
            return
        if not found.data:
            raise ReadError(f"{file_name(asset.href)} ends before its stated length")
        copy.append(found.data)
        have, total = have + len(found.data), found.total
    copy.finish()


@contextmanager
def as_local(asset: Asset, store: Store) -> Iterator[Path]:
    """A local file's path, or that of a remote one's copy, which stays while the block runs."""
    if not is_url(asset.href):
        yield Path(asset.href)
        return
    copy = copy_of(asset, store)
    with copy.pinned():
        if not copy.exists():
            with copy.locked():
                if not copy.exists():
                    _download(asset, copy, store.limits)
        yield copy.path


def unknown_version() -> str:
    """One that no later run has, so that nothing which is made from the file is used again."""
    return f"{_UNKNOWN}{uuid.uuid4().hex}"


def is_unversioned(asset: Asset) -> bool:
    """Whether its server gave no version."""
    return _UNKNOWN in asset.version


def may_change(asset: Asset) -> bool:
    """Whether it is a remote file of a host that may replace files in place."""
    return is_url(asset.href) and not get_access(asset.access).immutable


def _if_there(asset: Asset, store: Store, ending: str) -> str | None:
    try:
        found = get_access(asset.access).version(beside(asset.href, ending), store.limits)
        return found or unknown_version()
    except HttpError as error:
        if error.is_refusal:
            return None
        raise


def _is_side_file(asset: Asset, store: Store, ending: str, version: str) -> bool:
    """Some servers answer every address, with a page or with the raster itself."""
    side = asset.model_copy(update={"href": beside(asset.href, ending), "version": version})
    start = read_range(side, store, 0, 256).data
    return start[:2] in (b"II", b"MM") if ending == ".msk" else b"<PAMDataset" in start


def _versions(asset: Asset, store: Store, with_sides: bool) -> dict[str, str | None]:
    """By the ending that is added to the address, the versions of all that decides the pixels."""
    if asset.format == "zarr":
        folder = f"/{asset.member}/" if asset.member else "/"
        names = ("zarr.json", ".zarray") if asset.member else ("zarr.json", ".zmetadata", ".zgroup")
        versions = (_if_there(asset, store, folder + name) for name in names)
        return {"": next(filter(None, versions), None)}
    found = {"": get_access(asset.access).version(asset.href, store.limits)}
    # Where the query says which file is meant, a longer path would not name another.
    if with_sides and asset.format == "raster" and "?" not in unsigned(asset.href):
        sides = {ending: _if_there(asset, store, ending) for ending in _SIDE_FILES}
        found |= {
            end: own for end, own in sides.items() if own and _is_side_file(asset, store, end, own)
        }
    return found


def with_version(asset: Asset, store: Store, with_sides: bool = True) -> Asset:
    """Give a remote asset its server's version, so that a change is noticed."""
    # A NetCDF file was asked when it was downloaded to be listed.
    if not may_change(asset) or (asset.format == "netcdf" and asset.version):
        return asset
    found: dict[str, str | None] = {"": None}
    with suppress(ReadError):  # if the file is really out of reach, reading it will say so
        found = _versions(asset, store, with_sides)
    versions = (each or unknown_version() for each in found.values())
    own = {
        "version": " ".join([asset.version, *versions]),
        "side_files": tuple(filter(None, found)),
        "is_watched": all(found.values()) and asset.format != "zarr",
    }
    return asset.model_copy(update=own)
