"""Threads that work on behalf of the run that gave them the work."""

from collections.abc import Callable, Iterable
from concurrent.futures import Future, ThreadPoolExecutor, wait  # noqa: TID251
from contextvars import copy_context
from typing import Any, ParamSpec, TypeVar

from cloudfree.machine.limits import current_limits

P = ParamSpec("P")
R = TypeVar("R")


class Pool(ThreadPoolExecutor):
    """Each call sees its caller's context, which holds the run's limits and progress."""

    def submit(self, work: Callable[P, R], /, *args: P.args, **kwargs: P.kwargs) -> Future[R]:
        context = copy_context()
        return super().submit(lambda: context.run(work, *args, **kwargs))

    def map_all(self, work: Callable[[Any], R], items: Iterable[Any]) -> list[R]:
        """As ``map``, but after a fault none of the calls is still running."""
        futures = [self.submit(work, item) for item in items]
        try:
            return [future.result() for future in futures]
        finally:
            wait([future for future in futures if not future.cancel()])

    def __exit__(self, kind: Any, *error: Any) -> None:
        if kind and not issubclass(kind, Exception):  # an interrupt
            current_limits().cancelled.set()
        self.shutdown(cancel_futures=bool(kind))
