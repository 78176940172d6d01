"""What all of one run's work shares: its waits, its store's size, its cores and its progress."""

import math
import threading
from collections.abc import Callable, Iterable, Iterator
from concurrent.futures import Executor, Future, ThreadPoolExecutor, wait
from contextlib import contextmanager, nullcontext
from functools import lru_cache
from typing import Any, TypeVar
from uuid import uuid4

from cloudfree.errors import CloudfreeError
from cloudfree.io.machine import cores

T = TypeVar("T")
R = TypeVar("R")

#: In seconds. Outside a run, such as in a search, someone is waiting at the keyboard.
MAX_WAIT_OUTSIDE_A_RUN = 60.0
_LOOK_SECONDS = 0.02  # between two looks for a core that has come free


class Progress:
    """A part of a progress bar. It never gives more than its size, however often it is retried."""

    def __init__(self, size: float, advance: Callable[[float], None]) -> None:
        self.size, self.left, self._advance = size, size, advance
        self._lock = threading.Lock()

    def advance(self, amount: float) -> None:
        with self._lock:
            amount = min(amount, self.left)
            self.left -= amount
        if amount > 0:
            self._advance(amount)

    @contextmanager
    def part(self, fraction: float) -> Iterator["Progress"]:
        """The block is this fraction of the work. What it has not reported counts when it ends."""
        own = Progress(self.size * fraction, self.advance)
        yield own
        own.advance(own.size)


#: For work that no bar shows.
UNSHOWN = Progress(0, lambda amount: None)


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
    """``max_wait`` is the longest wait for a host, in seconds.

    ``store_bytes`` is the limit of the folder ``store``, or None for the default.
    """

    def __init__(self, max_wait: float, store: str = "", store_bytes: int | None = None) -> None:
        self.max_wait, self.store, self.store_bytes = max_wait, store.rstrip("/"), store_bytes
        #: Names the run on a cluster, and the hidden folder in which its outputs wait.
        self.id = uuid4().hex[:12]
        #: An address that cannot be reached is more likely mistyped than down.
        self.is_first_contact = False
        #: The folder that takes the run's results, if the store's limit cannot hold them.
        self.overflow: str | None = None
        #: How many of a cluster's workers share each provider's quota, or 0 with no cluster.
        self.workers = 0
        #: While chunks queue for the cores, counts those that none is using.
        self.free_cores: threading.Semaphore | None = None
        #: By folder, the ``SizeLimit`` that keeps it small enough. The store fills this in.
        self.size_limits: dict[str, Any] = {}
        self.listener = Listener()
        #: Notes a wait in the run's log. Any thread may call it.
        self.warn: Callable[[str], None] = lambda text: None
        #: The bytes of source files that have arrived.
        self.fetched = 0
        #: By host, why it is being waited for.
        self.waits: dict[str, str] = {}
        #: By host or credential, the error that ended all requests with it.
        self.given_up: dict[str, CloudfreeError] = {}
        #: Set when the run ends early, so that no thread goes on working or waiting for it.
        self.cancelled = threading.Event()
        self._lock = threading.Lock()

    @classmethod
    def outside_a_run(cls, max_wait: float = math.inf) -> "RunLimits":
        """For a search or a lone request, where no work is at stake."""
        return cls(min(max_wait, MAX_WAIT_OUTSIDE_A_RUN)).at_first_contact()

    def at_first_contact(self) -> "RunLimits":
        """The same limits, for the first request to an address that the user gave."""
        limits = RunLimits(self.max_wait)
        vars(limits).update(vars(self), is_first_contact=True)
        return limits

    def begin_again(self) -> None:
        """For a new attempt, in which a host that was given up is tried again."""
        self.given_up.clear()
        self.cancelled.clear()

    def __reduce__(self) -> tuple[Any, ...]:
        own = (self.max_wait, self.store, self.store_bytes, self.overflow, self.workers > 0)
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
        self.warn(text)

    def begin_waiting(self, host: str, why: str) -> None:
        with self._lock:
            is_new, self.waits[host] = host not in self.waits, why
        if is_new:
            self.tell(f"Waiting for {host}, for up to {spoken(self.max_wait)}: {why}.")

    def end_waiting(self, host: str) -> None:
        if self.waits.pop(host, None):
            self.tell(f"Going on with {host}.")

    def map(self, work: Callable[[T], R], items: Iterable[T], threads: int | Executor) -> list[R]:
        """``list(map(work, items))`` on threads. After a fault, no call is still running."""
        if threads == 1:
            return list(map(work, items))
        own = ThreadPoolExecutor(threads) if isinstance(threads, int) else nullcontext(threads)
        futures: list[Future[R]] = []
        with own as pool:
            try:
                futures.extend(pool.submit(work, item) for item in items)
                return [future.result() for future in futures]
            except BaseException as error:
                if not isinstance(error, Exception):  # an interrupt
                    self.cancelled.set()
                raise
            finally:
                wait([future for future in futures if not future.cancel()])

    def share_out(self, work: Callable[[T], R], items: Iterable[T]) -> list[R]:
        """The same in this thread and on any free core, as when an image has only one chunk."""
        if not (free := self.free_cores):
            return list(map(work, items))
        waiting, results = enumerate(items), dict[int, R]()
        taking, ended = threading.Lock(), threading.Event()

        def do_next() -> None:
            try:
                with taking:
                    place, item = next(waiting)
            except StopIteration:
                return ended.set()
            results[place] = work(item)

        def help_out() -> None:
            try:
                while not ended.is_set():
                    if free.acquire(blocking=False):
                        try:
                            do_next()
                        finally:
                            free.release()
                    else:
                        ended.wait(_LOOK_SECONDS)
            finally:
                ended.set()

        with ThreadPoolExecutor(cores(), "spare") as pool:
            helpers = [pool.submit(help_out) for _ in range(cores() - 1)]
            try:
                while not ended.is_set():
                    do_next()
            finally:
                ended.set()
        for helper in helpers:
            helper.result()
        return [results[place] for place in range(len(results))]


@lru_cache(maxsize=16)
def _in_another_process(
    run: str, max_wait: float, store: str, size: int | None, overflow: str | None, is_worker: bool
) -> RunLimits:
    """All the tasks of one run on one worker share their limits."""
    limits = RunLimits(max_wait, store, size)
    limits.id, limits.overflow, limits.workers = run, overflow, int(is_worker)
    if is_worker:  # only the flow knows what the run still needs, so it alone makes room
        limits.size_limits = dict.fromkeys(filter(None, (store, overflow)))
    return limits


def spoken(seconds: float) -> str:
    """Such as 45 s or 30 min."""
    return f"{seconds:.0f} s" if seconds < 120 else f"{seconds / 60:.0f} min"
