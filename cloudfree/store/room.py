"""Keeping a store under its limit while a run writes to it."""

import threading
import time
from collections import Counter, OrderedDict
from collections.abc import Callable, Iterable, Iterator
from contextlib import contextmanager
from dataclasses import dataclass
from enum import IntEnum
from typing import NamedTuple

from cloudfree.store.folder import Folder
from cloudfree.store.listing import FETCHED, IN_USE_SECONDS, list_objects

#: The shares of the limit that are freed at once, of objects that are not needed and that are.
_FREED, _FREED_OF_NEEDED = 0.1, 0.02
#: The shares that are left for what workers have not yet reported, and for the folders themselves.
_LEFT_FOR_WORKERS, _FOLDERS = 0.25, 0.015
#: The share that may be on its way at once, since what is being written cannot make room.
_BEING_WRITTEN = 0.25
#: Other runs may write to the store too, so it is listed again, in a fiftieth of the time at most.
_LISTING_SECONDS, _LISTING_SHARE = 10, 0.02


class Use(NamedTuple):
    """What an object is of: a file's id or a pass's number, the ground, and the overview."""

    source: str | int
    crs: str | None = None
    bounds: tuple[float, float, float, float] | None = None
    level: int = 0


#: An object's name, its size and its use. One that was found has no size, and one that is gone 0.
News = tuple[str, int | None, Use | None]


class Need(IntEnum):
    """The order in which objects go. Within each, the oldest go first."""

    SPENT_BLOCK = 0
    SPENT_RESULT = 1
    #: Blocks that the verdict may read again, or the mask of a chunk that is not yet made.
    VERDICT = 2
    MASK = 3
    BLOCK = 4
    RESULT = 5
    #: It never goes.
    IN_USE = 6


@dataclass(slots=True)
class _Entry:
    size: int
    kind: str
    modified: float
    #: This run wrote it or asked for it.
    is_own: bool = False
    use: Use | None = None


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


class Room:
    """The bytes in one folder. Objects from before ``spared_before`` are not counted or touched.

    ``need`` says how far the run still needs an object, as if that were a block.
    """

    def __init__(self, folder: Folder, limit: int, need: Callable[[Use], Need]) -> None:
        self.folder, self.limit, self._need = folder, limit, need
        self.spared_before = 0.0
        #: The bytes that count, and those of the blocks that went while they were still needed.
        self.held = self.lost = 0
        self._entries: OrderedDict[str, _Entry] = OrderedDict()
        self._lock = threading.RLock()
        self._list_at = self._stuck_below = 0.0
        self._written, self._being_written = threading.Condition(), 0

    def recount(self) -> None:
        """Take in what others have written or deleted."""
        with self._lock:
            started, known = time.monotonic(), self._entries
            self._entries = OrderedDict(
                (each.name, _Entry(each.size, each.kind, each.modified))
                for each in list_objects(self.folder)
                if each.modified >= self.spared_before
            )
            for name, entry in known.items():
                if entry.is_own:  # it may still be on its way
                    self._entries.pop(name, None)
                    self._entries[name] = entry
            self.held = sum(each.size for each in self._entries.values())
            now = time.monotonic()
            self._list_at = now + max(_LISTING_SECONDS, (now - started) / _LISTING_SHARE)

    def admit(self, name: str, size: int, use: Use | None = None) -> None:
        """Make room for an object that is about to be written, and count it."""
        with self._lock:
            if time.monotonic() > self._list_at:
                self.recount()
            self.forget(name)
            self.make_room(size)
            self._entries[name] = _Entry(size, name.partition("/")[0], time.time(), True, use)
            self.held += size

    @contextmanager
    def writing(self, name: str, size: int, use: Use | None = None) -> Iterator[None]:
        """Admit the object that the block writes, once few enough others are on their way."""
        most = max(self.limit * _BEING_WRITTEN - size, 0)
        with self._written:
            self._written.wait_for(lambda: self._being_written <= most)
            self._being_written += size
        try:
            with pinned(name):
                self.admit(name, size, use)
                yield
        finally:
            with self._written:
                self._being_written -= size
                self._written.notify_all()

    def touch(self, name: str, use: Use | None = None) -> None:
        """Note that the run has found an object, and so needs it."""
        with self._lock:
            if entry := self._entries.get(name):
                entry.is_own, entry.use = True, use or entry.use

    def forget(self, name: str) -> None:
        with self._lock:
            if entry := self._entries.pop(name, None):
                self.held -= entry.size

    def take_in(self, news: Iterable[News]) -> None:
        """Count what a worker has stored, and leave room for what it stores before it next says."""
        for name, size, use in news:
            if size is None:
                self.touch(name, use)
            elif size:
                self.admit(name, size, use)
            else:
                self.forget(name)
        self.make_room(int(self.limit * _LEFT_FOR_WORKERS), up_to=Need.SPENT_RESULT)

    def _need_of(self, name: str, entry: _Entry, now: float) -> Need:
        if name in _pins or now - entry.modified < IN_USE_SECONDS.get(entry.kind, -1e9):
            return Need.IN_USE
        need = Need.BLOCK if entry.is_own else Need.SPENT_BLOCK
        need = self._need(entry.use) if entry.use else need
        if entry.kind in (*FETCHED, "drafts"):
            return need
        return Need.RESULT if need else Need.SPENT_RESULT

    def make_room(self, size: int, up_to: Need = Need.RESULT) -> None:
        """Delete what is least needed, until ``size`` more bytes fit."""
        with self._lock:
            size += int(self.limit * _FOLDERS)
            if self.held + size <= max(self.limit, self._stuck_below):
                return
            now = time.time()
            needs = [(self._need_of(*each, now), each[0]) for each in self._entries.items()]
            for need, name in sorted(needs, key=lambda each: each[0]):
                spare = self.limit - self.held - size
                if need > up_to or spare >= self.limit * _FREED:
                    break
                if need > Need.SPENT_BLOCK and spare >= self.limit * _FREED_OF_NEEDED:
                    break
                self.lost += self._entries[name].size * (need >= Need.BLOCK)
                self.folder.delete(name)
                self.forget(name)
            # Where too little could go, looking again at once would find no more.
            is_stuck = self.held + size > self.limit and up_to == Need.RESULT
            self._stuck_below = is_stuck * (self.held + size + self.limit * _FREED_OF_NEEDED)


class WorkersRoom(Room):
    """On a cluster's worker: it only notes what is written, for the flow's own room."""

    def __init__(self, folder: Folder) -> None:
        super().__init__(folder, 0, lambda use: Need.BLOCK)
        self._news: list[News] = []

    def admit(self, name: str, size: int, use: Use | None = None) -> None:
        with self._lock:
            self._news.append((name, size, use))

    @contextmanager
    def writing(self, name: str, size: int, use: Use | None = None) -> Iterator[None]:
        self.admit(name, size, use)
        yield

    def touch(self, name: str, use: Use | None = None) -> None:
        with self._lock:
            self._news.append((name, None, use))

    def forget(self, name: str) -> None:
        self.admit(name, 0)

    def take_news(self) -> list[News]:
        """All since the last call."""
        with self._lock:
            news, self._news = self._news, []
        return news
