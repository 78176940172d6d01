"""How much one run may keep, and where: the limit that it is given, or the default."""

import json
import shutil
import threading
import time
from collections.abc import Callable, Iterator
from contextlib import contextmanager, suppress
from contextvars import ContextVar
from pathlib import Path

from rich.filesize import decimal

from cloudfree.store.folder import Folder
from cloudfree.store.room import Need, Room, Use, WorkersRoom
from cloudfree.text.locations import home, is_url

#: By default a store may take a third of the disk that is free or its own, and at most this.
MOST_BY_DEFAULT = 50 * 10**9
_SHARE_OF_DISK = 1 / 3
#: Remembers the last default, and which objects were there when the store was found to be over it.
_RECORD = "cloudfree-limit.json"


def default_store() -> str:
    """The store in the user's cache folder."""
    return str(home() / "store")


def nearest_folder(path: str | Path) -> Path:
    """The folder itself, or the one in which it would be made."""
    return next(
        each for each in (Path(path).absolute(), *Path(path).absolute().parents) if each.exists()
    )


def free_bytes(path: str | Path) -> int:
    """On the disk on which a folder lies, or would lie."""
    return shutil.disk_usage(nearest_folder(path)).free


class Allowance:
    """``limit`` is in bytes, or None for the default. A remote store has no limit by default."""

    def __init__(self, store: str, limit: int | None, on_worker: bool = False) -> None:
        self.store, self._limit, self._on_worker = store.rstrip("/"), limit, on_worker
        #: Where whole files are kept.
        self.local_store = default_store() if is_url(store) else self.store
        #: Where the run's own results go, if the store's limit cannot hold them.
        self.overflow: Folder | None = None
        #: How far the run still needs a block. Until it is told better, it needs all.
        self.need: Callable[[Use], Need] = lambda use: Need.BLOCK
        self.warnings: list[str] = []
        self.rooms: dict[str, Room | None] = {}
        self._lock = threading.Lock()

    def room(self, url: str) -> Room | None:
        """What keeps this folder under its limit, if it has one."""
        if url not in self.rooms and url in (self.store, self.local_store):
            with self._lock:
                if url not in self.rooms:
                    self.rooms[url] = self._open(url)
        return self.rooms.get(url)

    def overflow_to(self, url: str, limit: int) -> None:
        """Keep the run's results there from now on, within ``limit`` bytes."""
        self.overflow = Folder(url, "output folder")
        self.rooms[url] = self._new_room(self.overflow, limit, self._on_worker)

    def _new_room(self, folder: Folder, limit: int, on_worker: bool) -> Room:
        if on_worker:
            return WorkersRoom(folder)
        room = Room(folder, limit, lambda use: self.need(use))
        room.recount()
        return room

    def _open(self, url: str) -> Room | None:
        if is_url(url) and self._limit is None:
            return None
        limit = self._limit if url == self.store else None
        on_worker = self._on_worker and url == self.store
        room = self._new_room(Folder(url, "store"), limit or 0, on_worker)
        if limit is None and not on_worker:
            self._set_default(room)
        return room

    def _set_default(self, room: Room) -> None:
        """What a store held when it was found to be over the default is spared for good."""
        last, whole = 0, room.held
        with suppress(ValueError, KeyError, TypeError):
            record = json.loads(room.folder.read(_RECORD) or b"")
            last, room.spared_before = int(record["default"]), float(record["spared_before"])
        if room.spared_before:
            room.recount()

        def default() -> int:
            return min(
                int((free_bytes(room.folder.url) + room.held) * _SHARE_OF_DISK), MOST_BY_DEFAULT
            )

        if room.held > max(default(), last * 1.1):
            room.spared_before = time.time() - 0.02  # a file's time can lag the clock by a tick
            room.recount()
        room.limit = default()
        if whole == room.held:
            room.spared_before = 0
        else:
            self.warnings.append(
                f"The store {room.folder.url} was over its default limit, so "
                f"{decimal(whole - room.held)} of older objects are left alone, and only newer "
                f"ones are kept under {decimal(room.limit)}. To cut it down, give --store-limit, "
                "or run cloudfree store --max-size."
            )
        room.folder.write_json(_RECORD, {"default": default(), "spared_before": room.spared_before})


_allowance: ContextVar[Allowance | None] = ContextVar("allowance", default=None)


def current_allowance() -> Allowance | None:
    """That of the run which this thread works for."""
    return _allowance.get()


@contextmanager
def allowing(allowance: Allowance) -> Iterator[Allowance]:
    """Make it that of all work in this block."""
    token = _allowance.set(allowance)
    try:
        yield allowance
    finally:
        _allowance.reset(token)


def limit_warnings() -> list[str]:
    """What the user should know of how this run kept to its limit."""
    if not (allowance := current_allowance()):
        return []
    room = allowance.rooms.get(allowance.store)
    if not room or not room.lost:
        return allowance.warnings
    return [
        *allowance.warnings,
        f"To keep the store under {decimal(room.limit)}, {decimal(room.lost)} that the run might "
        "still have needed were removed, and may have been fetched or made twice. A larger "
        "--store-limit would be quicker.",
    ]
