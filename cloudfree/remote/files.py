"""Remote files made to look local: by ranges for GDAL, or whole for HDF4."""

import io
from functools import lru_cache
from pathlib import Path

from filelock import FileLock

from cloudfree.errors import ReadError, StoreError
from cloudfree.remote.access import ByteRange, get_access
from cloudfree.sensors.scene import Asset
from cloudfree.text.locations import file_name, home

_HEAD = 32 * 1024
_PAGE = 8 * 1024
_MOST_AHEAD = 1024 * 1024
DOWNLOAD_STEP = 16 * 1024 * 1024


@lru_cache(maxsize=2048)
def _small_range(access: str, href: str, version: str, start: int, stop: int) -> ByteRange:
    """Kept because each opening of a file reads the same headers and tile markers again."""
    return get_access(access).fetch(href, start, stop)


def file_head(asset: Asset) -> ByteRange:
    """A remote file's first bytes and its length."""
    return _small_range(asset.access, asset.href, asset.version, 0, _HEAD)


def forget_heads() -> None:
    """Drop what is remembered of files, after one of them turned out to be faulty."""
    _small_range.cache_clear()


class RangeFile(io.RawIOBase):
    """A read-only file over range requests, which reads further ahead the longer it runs on.

    An exception cannot pass through GDAL, so a fault is added to ``faults`` for the caller.
    """

    def __init__(self, asset: Asset, faults: list[Exception]) -> None:
        self._asset, self._faults = asset, faults
        head = file_head(asset)
        self._size, self._buffer, self._start = head.total, head.data, 0
        self._position, self._ahead = 0, _PAGE
        #: Bytes asked for beyond the head.
        self.fetched = 0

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
        asset = self._asset
        if last - first <= _PAGE:
            fetched = _small_range(asset.access, asset.href, asset.version, first, last)
        else:
            fetched = get_access(asset.access).fetch(asset.href, first, last)
        self._buffer, self._start = kept + fetched.data, start
        self.fetched += len(fetched.data)


def download_path(asset: Asset) -> Path:
    """Where the whole file is kept. Its layers all share the one copy."""
    whole = asset.model_copy(update={"member": None, "located_by": None})
    return home() / "downloads" / f"{whole.file_id}{Path(file_name(asset.href)).suffix[:8]}"


def download(asset: Asset) -> Path:
    """Fetch a whole file once, going on from wherever an earlier attempt stopped."""
    target = download_path(asset)
    partial, access = target.with_suffix(".partial"), get_access(asset.access)
    try:
        target.parent.mkdir(parents=True, exist_ok=True)
        with FileLock(target.with_suffix(".lock")):
            if target.exists():
                return target
            total = file_head(asset).total
            with partial.open("ab") as file:
                while (have := file.tell()) < total:
                    data = access.fetch(asset.href, have, min(have + DOWNLOAD_STEP, total)).data
                    if not data:
                        raise ReadError(f"{file_name(asset.href)} ends before its stated length")
                    file.write(data)
                    file.flush()
            return partial.replace(target)
    except OSError as error:
        raise StoreError(f"Cannot keep downloads in {target.parent}: {error}.") from error
