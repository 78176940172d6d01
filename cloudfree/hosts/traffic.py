"""What one run has fetched, what it is waiting for, and how long it may wait."""

import threading
from collections.abc import Callable, Iterator
from contextlib import contextmanager
from contextvars import ContextVar

from cloudfree.errors import CloudfreeError
from cloudfree.machine.threads import ending

#: Outside a run, such as in a search, someone is waiting at the keyboard.
PATIENCE_OUTSIDE_A_RUN = 60.0


class Traffic:
    """``patience`` is in seconds. ``tell`` is given a sentence when a wait begins or ends."""

    def __init__(self, patience: float, tell: Callable[[str], None] = lambda text: None) -> None:
        self.patience, self.tell = patience, tell
        #: The bytes of source files that have arrived.
        self.fetched = 0
        #: By host, why it is being waited for.
        self.waits: dict[str, str] = {}
        #: By host or credential, the error that ended all requests with it.
        self.given_up: dict[str, CloudfreeError] = {}
        self.ending = threading.Event()
        self._lock = threading.Lock()

    def count(self, size: int) -> None:
        with self._lock:
            self.fetched += size

    def begin_waiting(self, host: str, why: str) -> None:
        with self._lock:
            is_new, self.waits[host] = host not in self.waits, why
        if is_new:
            self.tell(f"Waiting for {host}, for up to {spoken(self.patience)}: {why}.")

    def end_waiting(self, host: str) -> None:
        if self.waits.pop(host, None):
            self.tell(f"Going on with {host}.")


_traffic: ContextVar[Traffic | None] = ContextVar("traffic", default=None)
_first_contact = ContextVar("first_contact", default=False)


def spoken(seconds: float) -> str:
    """Such as 45 s or 30 min."""
    return f"{seconds:.0f} s" if seconds < 120 else f"{seconds / 60:.0f} min"


def is_counted() -> bool:
    """Whether a run's traffic is being kept."""
    return _traffic.get() is not None


def current() -> Traffic:
    """That of the run which this thread works for."""
    return _traffic.get() or Traffic(PATIENCE_OUTSIDE_A_RUN)


@contextmanager
def counting(traffic: Traffic) -> Iterator[Traffic]:
    """Make it that of all work in this block."""
    tokens = _traffic.set(traffic), ending.set(traffic.ending)
    try:
        yield traffic
    finally:
        _traffic.reset(tokens[0])
        ending.reset(tokens[1])


@contextmanager
def unless_in_a_run(patience: float) -> Iterator[None]:
    """Give the block's requests one traffic between them, if no run does."""
    if is_counted():
        yield
        return
    with counting(Traffic(min(patience, PATIENCE_OUTSIDE_A_RUN))), first_contact():
        yield


def is_first_contact() -> bool:
    """Whether an address that cannot be reached is more likely mistyped than down."""
    return _first_contact.get() or not is_counted()


@contextmanager
def first_contact() -> Iterator[None]:
    """The block tries an address that the user gave, before any work is at stake."""
    token = _first_contact.set(True)
    try:
        yield
    finally:
        _first_contact.reset(token)
