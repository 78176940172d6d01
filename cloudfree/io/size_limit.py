"""Which files of a store are cloudfree's own, and keeping them under the store's limit."""

import json
import re
import shutil
import threading
import time
from collections import Counter, OrderedDict
from collections.abc import Iterable, Iterator
from contextlib import contextmanager, suppress
from dataclasses import dataclass
from pathlib import Path
from typing import NamedTuple

from rich.filesize import decimal

from cloudfree.io.folder import Folder
from cloudfree.io.limits import RunLimits
from cloudfree.io.locations import home, is_url

MARKER = "cloudfree-store.json"
#: The kinds of object that were fetched, and not computed.
FETCHED = ("blocks", "downloads")
#: A running job makes any other object again, but needs its plan, and the drafts it is writing.
IN_USE_SECONDS = {"plans": 7 * 86_400, "drafts": 3600}
# An object, or the draft of one that a killed run left.
_OWN = re.compile(r"([a-z]+)/[0-9a-f]{2}/(?:[0-9a-f]{30}|(\.[0-9a-f]{30}\.[0-9a-f]{12}\.partial))")

#: By default a store may take a third of the disk that is free or its own, and at most this.
MOST_BY_DEFAULT = 50 * 10**9
_SHARE_OF_DISK = 1 / 3
#: Remembers the last default, and which objects were there when the store was found to be over it.
_RECORD = "cloudfree-limit.json"
#: The share of the limit that is freed at once, so that objects are not ranked for every write.
_FREED = 0.02
#: The shares that are left for what workers write between two listings, and for the folders.
_LEFT_FOR_WORKERS, _FOLDERS = 0.25, 0.015
#: The share that may be on its way at once, since what is being written cannot make room.
_BEING_WRITTEN = 0.25
#: Others write to the store too, so it is listed again, in a fiftieth of the time at most.
_LISTING_SECONDS, _LISTING_SHARE = 2, 0.02
#: So many removed objects are remembered, to notice one that comes back.
_MOST_REMEMBERED = 100_000


class Listed(NamedTuple):
    """``modified`` is in seconds since 1970."""

    modified: float
    size: int
    kind: str
    name: str


def list_objects(folder: Folder) -> list[Listed]:
    """The oldest first."""
    named = ((_OWN.fullmatch(name), size, modified) for name, size, modified in folder.walk())
    return sorted(
        Listed(modified, size, "drafts" if own[2] else own[1], own[0])
        for own, size, modified in named
        if own
    )


def default_store() -> str:
    """The store in the user's cache folder."""
    return str(home() / "store")


def nearest_folder(path: str | Path) -> Path:
    """The folder itself, or the one in which it would be made."""
    whole = Path(path).absolute()
    return next(each for each in (whole, *whole.parents) if each.exists())


def free_bytes(path: str | Path) -> int:
    """On the disk on which a folder lies, or would lie."""
    return shutil.disk_usage(nearest_folder(path)).free


@dataclass(slots=True)
class _Entry:
    size: int
    kind: str
    modified: float
    #: This run has written it or asked for it, and has not released it since.
    is_needed: bool = False
    is_own: bool = False

    @property
    def rank(self) -> int:
        """The lowest go first. Within a rank, what was least recently used does."""
        is_input = self.kind in (*FETCHED, "drafts", "evidence")
        if self.is_needed:
            return 2 if is_input else 3
        return 0 if is_input and not self.is_own else 1


_pins: Counter[str] = Counter()
_pinning = threading.Lock()


@contextmanager
def pinned(*names: str) -> Iterator[None]:
    """No run in this process removes these objects to make room while the block runs."""
    with _pinning:
        _pins.update(names)
    try:
        yield
    finally:
        with _pinning:
            _pins.subtract(names)
            for name in (name for name in names if not _pins[name]):
                del _pins[name]


class SizeLimit:
    """Keeps the objects in one folder within ``limit`` bytes, or within the default."""

    def __init__(self, folder: Folder, limit: int | None) -> None:
        self.folder, self.limit = folder, limit or 0
        #: The bytes that count, those that are left alone, and those that were stored twice.
        self.held = self._spared = self._twice = self._unlisted = 0
        #: From the least recently used on.
        self._entries: OrderedDict[str, _Entry] = OrderedDict()
        self._removed: OrderedDict[str, None] = OrderedDict()
        self._lock = threading.RLock()
        self._began, self._spared_before = time.time(), 0.0
        self._list_at = self._stuck_below = 0.0
        self._written, self._being_written = threading.Condition(), 0
        self._recount()
        if limit is None:
            self._set_default()

    def _set_default(self) -> None:
        """What a store held when it was found to be over the default is spared for good."""
        last, whole = 0, self.held
        with suppress(ValueError, KeyError, TypeError):
            record = json.loads(self.folder.read(_RECORD) or b"")
            last, self._spared_before = int(record["default"]), float(record["spared_before"])
        if self._spared_before:
            self._recount()

        def default() -> int:
            share = (free_bytes(self.folder.url) + self.held) * _SHARE_OF_DISK
            return min(int(share), MOST_BY_DEFAULT)

        if self.held > max(default(), last * 1.1):
            self._spared_before = time.time() - 0.02  # a file's time can lag the clock by a tick
            self._recount()
        self.limit, self._spared = default(), max(whole - self.held, 0)
        if not self._spared:
            self._spared_before = 0
        record = {"default": self.limit, "spared_before": self._spared_before}
        self.folder.write_json(_RECORD, record)

    def _recount(self) -> None:
        """Take in what others have written or deleted. What is new, some run is likely to need."""
        started, known = time.monotonic(), self._entries
        self._entries = OrderedDict(
            (each.name, _Entry(each.size, each.kind, each.modified, each.modified > self._began))
            for each in list_objects(self.folder)
            if each.modified >= self._spared_before
        )
        for name, entry in known.items():
            if entry.is_own and (entry.is_needed or name in self._entries):  # or on its way
                self._entries[name] = entry
                self._entries.move_to_end(name)
        self.held = sum(each.size for each in self._entries.values())
        now = time.monotonic()
        self._list_at = now + max(_LISTING_SECONDS, (now - started) / _LISTING_SHARE)

    def admit(self, name: str, size: int) -> None:
        """Make room for an object that is about to be written, and count it."""
        with self._lock:
            if time.monotonic() > self._list_at:
                self._recount()
            self.forget(name)
            self._make_room(size)
            self._entries[name] = _Entry(size, name.partition("/")[0], time.time(), True, True)
            self.held += size
            if name in self._removed:
                del self._removed[name]
                self._twice += size

    @contextmanager
    def writing(self, name: str, size: int) -> Iterator[None]:
        """Admit the object that the block writes, once few enough others are on their way."""
        most = max(self.limit * _BEING_WRITTEN - size, 0)
        with self._written:
            self._written.wait_for(lambda: self._being_written <= most)
            self._being_written += size
        try:
            with pinned(name):
                self.admit(name, size)
                yield
        finally:
            with self._written:
                self._being_written -= size
                self._written.notify_all()

    def touch(self, name: str) -> None:
        """Note that the run has found an object, and so needs it."""
        with self._lock:
            if entry := self._entries.get(name):
                entry.is_needed = entry.is_own = True
                self._entries.move_to_end(name)

    def release(self, names: Iterable[str]) -> None:
        """The run has finished with these. They stay for as long as there is room."""
        with self._lock:
            for entry in filter(None, map(self._entries.get, names)):
                entry.is_needed = False

    def forget(self, name: str) -> None:
        with self._lock:
            if entry := self._entries.pop(name, None):
                self.held -= entry.size

    def catch_up(self, written: int) -> None:
        """Count what a cluster's workers have stored, and leave room for what they store next.

        They have ``written`` at least so many bytes since the last call.
        """
        with self._lock:
            self._unlisted += written
            is_due = self._unlisted > self.limit * _LEFT_FOR_WORKERS / 2
            if is_due or time.monotonic() > self._list_at:
                self._unlisted = 0
                self._recount()
                self._make_room(int(self.limit * _LEFT_FOR_WORKERS), highest_rank=2)

    def _make_room(self, size: int, highest_rank: int = 3) -> None:
        """Delete what is least needed, until ``size`` more bytes fit."""
        size += int(self.limit * _FOLDERS)
        if self.held + size <= max(self.limit, self._stuck_below):
            return
        now = time.time()
        for name, entry in sorted(self._entries.items(), key=lambda each: each[1].rank):
            if entry.rank > highest_rank or self.limit - self.held - size >= self.limit * _FREED:
                break
            if name in _pins or now - entry.modified < IN_USE_SECONDS.get(entry.kind, -1e9):
                continue
            self.folder.delete(name)
            self.forget(name)
            if entry.is_own:
                self._removed[name] = None
        while len(self._removed) > _MOST_REMEMBERED:
            self._removed.popitem(last=False)
        # Where too little could go, looking again at once would find no more.
        is_stuck = self.held + size > self.limit and highest_rank == 3
        self._stuck_below = self.held + size + self.limit * _FREED if is_stuck else 0

    def warnings(self) -> Iterator[str]:
        """What the user should know of how the run kept to the limit."""
        if self._spared:
            yield (
                f"The store {self.folder.url} was over its default limit, so "
                f"{decimal(self._spared)} of older objects are left alone, and only newer ones "
                f"are kept under {decimal(self.limit)}. To cut it down, give --store-limit, or run "
                "cloudfree store --max-size."
            )
        if self._twice:
            yield (
                f"To keep {self.folder.url} under {decimal(self.limit)}, {decimal(self._twice)} "
                "were fetched or made twice. A larger --store-limit would be quicker."
            )


_opening = threading.Lock()


def local_store(url: str) -> str:
    """Where whole files are kept: in this store if it is local, and else in the default one."""
    return default_store() if is_url(url) else url


def size_limit(limits: RunLimits, url: str) -> SizeLimit | None:
    """What keeps this folder small enough for the run. A remote store has no limit by default."""
    if not limits.store:
        return None
    if url not in limits.size_limits and url in (limits.store, local_store(limits.store)):
        most = limits.store_bytes if url == limits.store else None
        with _opening:
            if url not in limits.size_limits:
                is_limited = most or not is_url(url)
                limit = SizeLimit(Folder(url, "store", limits), most) if is_limited else None
                limits.size_limits[url] = limit
    return limits.size_limits.get(url)


def size_limits(limits: RunLimits) -> list[SizeLimit]:
    """Those of every folder that the run has used so far."""
    return list(filter(None, limits.size_limits.copy().values()))
