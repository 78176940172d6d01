"""Lending a chunk the cores that no other is using, as when an image has only one chunk."""

import threading
from collections.abc import Callable, Iterable, Iterator
from contextlib import contextmanager
from contextvars import ContextVar
from typing import TypeVar

from cloudfree.machine.resources import cores
from cloudfree.machine.threads import Pool

T = TypeVar("T")
R = TypeVar("R")

_LOOK_SECONDS = 0.02
_free: ContextVar[threading.Semaphore | None] = ContextVar("free cores", default=None)


@contextmanager
def on_one_of(free: threading.Semaphore) -> Iterator[None]:
    """Wait for one of a run's cores. The block may borrow the others while they are free."""
    with free:
        token = _free.set(free)
        try:
            yield
        finally:
            _free.reset(token)


def share_out(work: Callable[[T], R], items: Iterable[T], alone: bool = False) -> list[R]:
    """``list(map(work, items))``, here and, unless ``alone``, on any core that is free."""
    if alone or not (free := _free.get()):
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
        _free.set(None)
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

    with Pool(cores(), "spare") as pool:
        helpers = [pool.submit(help_out) for _ in range(cores() - 1)]
        try:
            while not ended.is_set():
                do_next()
        finally:
            ended.set()
    for helper in helpers:
        helper.result()
    return [results[place] for place in range(len(results))]
