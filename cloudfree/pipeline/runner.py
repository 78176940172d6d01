"""Calling a pipeline's steps with no Prefect, and when a step is tried again."""

import logging
import random
from collections.abc import Callable, Iterator, Sequence
from concurrent.futures import Future, ThreadPoolExecutor
from contextlib import contextmanager
from functools import partial
from itertools import count
from typing import Any, Protocol, TypeVar

from cloudfree.errors import PassingError, SceneError, SearchError
from cloudfree.io.limits import RunLimits

T = TypeVar("T", covariant=True)

#: In seconds, before each new attempt. They vary by half, so that steps which failed together do
#: not come back together.
RETRY_DELAYS, RETRY_JITTER = [0.5, 1.5, 4.0, 8.0], 0.5
#: Requests have been retried already, and a run can do without a scene but not without its store.
SOURCE_ATTEMPTS = 3
_MOST_THREADS = 1024  # most of them only wait for the step before

LOG = logging.getLogger("cloudfree")
LOG.addHandler(logging.NullHandler())


class Started(Protocol[T]):
    """A step that has been started."""

    def result(self) -> T:
        """Wait for it, and return what it gave or raise what it raised."""


def may_pass(error: object, attempts: int) -> bool:
    """Whether a step that has been tried so many times is worth another try."""
    if isinstance(error, SceneError | SearchError):
        return attempts < SOURCE_ATTEMPTS
    return isinstance(error, PassingError) and attempts <= len(RETRY_DELAYS)


def retrying(limits: RunLimits, step: Callable[..., T], *arguments: Any) -> T:
    """Call a step, and again after a fault that may pass."""
    attempts = count(1)
    while True:
        try:
            return step(*arguments)
        except PassingError as error:
            if not may_pass(error, attempt := next(attempts)):
                raise
            delay = RETRY_DELAYS[attempt - 1] * (1 + random.uniform(-RETRY_JITTER, RETRY_JITTER))
            if limits.cancelled.wait(delay):
                raise


class Runner:
    """Runs steps on this machine's threads. A flow has a subclass, whose steps are tasks."""

    def __init__(self, limits: RunLimits, log: Any = LOG) -> None:
        self.limits, self.log = limits, log
        limits.warn = partial(log.warning, "%s")

    def call(
        self, step: Callable[..., T], *arguments: Any, after: Sequence[Started[Any]] = ()
    ) -> Started[T]:
        """Run a step in this thread. Those in ``after`` have ended."""
        ended = Future[Any]()
        ended.set_result(retrying(self.limits, step, *arguments))
        return ended

    @contextmanager
    def workers(self, cluster: str | None, share_done: Callable[[], float]) -> Iterator[int]:
        """Steps can be submitted in this block. Yields the threads of the ``cluster``, or 0.

        This runner uses no cluster.
        """
        with ThreadPoolExecutor(_MOST_THREADS, "step") as self._threads:
            yield 0

    def default_cluster(self) -> str | None:
        """For a job that names none."""
        return None

    def submit(
        self, step: Callable[..., T], run: Any, piece: Any, after: Sequence[Started[Any]]
    ) -> Started[T]:
        """Start a step of a piece, which waits for those in ``after``."""

        def when_ready() -> T:
            for each in after:
                each.result()
            return retrying(self.limits, step, run, piece)

        return self._threads.submit(when_ready)

    def finish(self, started: Started[T]) -> Started[T]:
        """Wait for a step, and raise what it raised. What is returned outlasts the workers."""
        started.result()
        return started
