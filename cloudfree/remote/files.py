"""Remote files made to look local: by ranges, or whole where a format or a server needs that."""

import io
import threading
from collections.abc import Iterator
from contextlib import contextmanager, nullcontext
from functools import lru_cache
from pathlib import Path

from cloudfree.errors import ChangedError, ReadError
from cloudfree.machine.limits import RunLimits
from cloudfree.remote.access import ByteRange
from cloudfree.remote.http import HttpError, host_name
from cloudfree.remote.providers import get_access
from cloudfree.sensors.scene import Asset
from cloudfree.store import Store
from cloudfree.store.copies import Copy
from cloudfree.text.locations import file_name, is_url, redact

_HEAD = 32 * 1024
_PAGE = 8 * 1024
_MOST_AHEAD = 1024 * 1024
DOWNLOAD_STEP = 16 * 1024 * 1024

#: The hosts that have answered a request for a range with that range.
_ranged_hosts: set[str] = set()
_first_ranges = [threading.Lock() for _ in range(1024)]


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
    if not (found and found.mark and found.mark in asset.version):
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
