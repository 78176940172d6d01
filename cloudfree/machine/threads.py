"""Threads that work on behalf of the run that gave them the work."""

from collections.abc import Callable
from concurrent.futures import Future, ThreadPoolExecutor  # noqa: TID251
from contextvars import ContextVar, copy_context
from threading import Event
from typing import Any, ParamSpec, TypeVar

P = ParamSpec("P")
R = TypeVar("R")

#: Set when the run ends early, so that threads which wait for a host do not keep it alive.
ending: ContextVar[Event | None] = ContextVar("ending", default=None)


def end_waiting() -> None:
    """Make every thread of this run give up its waiting."""
    if event := ending.get():
        event.set()


class Pool(ThreadPoolExecutor):
    """Each call sees its caller's context, which holds the run's limits, counts and progress."""

    def submit(self, work: Callable[P, R], /, *args: P.args, **kwargs: P.kwargs) -> Future[R]:
        context = copy_context()
        return super().submit(lambda: context.run(work, *args, **kwargs))

    def __exit__(self, kind: Any, *error: Any) -> None:
        if kind and not issubclass(kind, Exception):  # an interrupt
            end_waiting()
        self.shutdown(cancel_futures=bool(kind))
