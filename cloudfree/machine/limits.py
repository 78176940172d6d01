"""What all of one run's work shares: how long it may wait, how much it may store, and progress."""

import copy
import threading
from collections.abc import Iterator
from contextlib import contextmanager
from contextvars import ContextVar
from functools import lru_cache
from typing import Any
from uuid import uuid4

from cloudfree.errors import CloudfreeError

#: Outside a run, such as in a search, someone is waiting at the keyboard.
PATIENCE_OUTSIDE_A_RUN = 60.0


class Listener:
    """Shows a run's progress, as the command line's bar does. This one shows nothing."""

    def stage(self, name: str, total: int | None = None) -> None:
        """A new stage begins, of ``total`` steps if that is known."""

    def advance(self, steps: float) -> None:
        """So many steps of the stage are done, or parts of one. Any thread may say so."""

    def watch(self, limits: "RunLimits") -> None:
        """The run's bytes and waits can be read from this as they change."""

    def tell(self, text: str) -> None:
        """A wait has begun or ended."""


class RunLimits:
    """``patience`` is the longest wait for a host, in seconds.

    ``store_bytes`` is the limit of the folder ``store``, or None for the default.
    """

    def __init__(self, patience: float, store: str = "", store_bytes: int | None = None) -> None:
        self.patience, self.store, self.store_bytes = patience, store.rstrip("/"), store_bytes
        #: Names the run on a cluster, and the hidden folder in which its outputs wait.
        self.id = uuid4().hex[:12]
        #: The folder that takes the run's results, if the store's limit cannot hold them.
        self.overflow: str | None = None
        #: How many of a cluster's workers share each provider's quota, or 0 with no cluster.
        self.workers = 0
        #: By folder, the ``SizeLimit`` that keeps it small enough. The store fills this in.
        self.size_limits: dict[str, Any] = {}
        self.listener = Listener()
        #: Where the waits are noted too, if anywhere.
        self.log: Any = None
        #: The bytes of source files that have arrived.
        self.fetched = 0
        #: Once a flow has done its work. Prefect hands it back only while its server answers.
        self.summary: dict[str, Any] | None = None
        self._lock = threading.Lock()
        self._begin()

    def _begin(self) -> None:
        #: By host, why it is being waited for.
        self.waits: dict[str, str] = {}
        #: By host or credential, the error that ended all requests with it.
        self.given_up: dict[str, CloudfreeError] = {}
        #: Set when the run ends early, so that no thread goes on working or waiting for it.
        self.cancelled = threading.Event()

    def anew(self) -> "RunLimits":
        """The same limits for a new attempt, in which a host that was given up is tried again."""
        limits = copy.copy(self)
        limits._begin()
        return limits

    def __reduce__(self) -> tuple[Any, ...]:
        own = (self.patience, self.store, self.store_bytes, self.overflow, self.workers > 0)
        return _in_another_process, (self.id, *own)

    def count(self, size: int) -> None:
        with self._lock:
            self.fetched += size

    def check_cancelled(self) -> None:
        if self.cancelled.is_set():
            raise CloudfreeError("The run has ended.")

    def tell(self, text: str) -> None:
        """Say something that whoever waits for the run should know at once."""
        self.listener.tell(text)
        if self.log:
            self.log.warning("%s", text)

    def begin_waiting(self, host: str, why: str) -> None:
        with self._lock:
            is_new, self.waits[host] = host not in self.waits, why
        if is_new:
            self.tell(f"Waiting for {host}, for up to {spoken(self.patience)}: {why}.")

    def end_waiting(self, host: str) -> None:
        if self.waits.pop(host, None):
            self.tell(f"Going on with {host}.")

    @contextmanager
    def in_force(self) -> Iterator["RunLimits"]:
        """All work in this block keeps to these limits."""
        token = _limits.set(self)
        try:
            yield self
        finally:
            _limits.reset(token)


@lru_cache(maxsize=16)
def _in_another_process(
    run: str, patience: float, store: str, size: int | None, overflow: str | None, is_worker: bool
) -> RunLimits:
    """All the tasks of one run on one worker share their limits."""
    limits = RunLimits(patience, store, size)
    limits.id, limits.overflow, limits.workers = run, overflow, int(is_worker)
    if is_worker:  # only the flow knows what the run still needs, so it alone makes room
        limits.size_limits = dict.fromkeys(filter(None, (store, overflow)))
    return limits


_limits: ContextVar[RunLimits | None] = ContextVar("limits", default=None)
_first_contact = ContextVar("first_contact", default=False)


def spoken(seconds: float) -> str:
    """Such as 45 s or 30 min."""
    return f"{seconds:.0f} s" if seconds < 120 else f"{seconds / 60:.0f} min"


def limits_in_force() -> RunLimits | None:
    """Those of the run which this thread works for."""
    return _limits.get()


def current_limits() -> RunLimits:
    """The same, or else those of a lone request."""
    return _limits.get() or RunLimits(PATIENCE_OUTSIDE_A_RUN)


@contextmanager
def unless_in_a_run(patience: float) -> Iterator[None]:
    """Give the block's requests one set of limits between them, if no run does."""
    if _limits.get():
        yield
        return
    with RunLimits(min(patience, PATIENCE_OUTSIDE_A_RUN)).in_force(), first_contact():
        yield


def is_first_contact() -> bool:
    """Whether an address that cannot be reached is more likely mistyped than down."""
    return _first_contact.get() or not _limits.get()


@contextmanager
def first_contact() -> Iterator[None]:
    """The block tries an address that the user gave, before any work is at stake."""
    token = _first_contact.set(True)
    try:
        yield
    finally:
        _first_contact.reset(token)
