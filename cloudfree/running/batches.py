"""Doing quick steps for several chunks in one task, since each task costs the server time."""

import threading
from collections import defaultdict
from collections.abc import Callable, Hashable, Sequence
from itertools import groupby
from typing import Any, TypeVar

from cloudfree.machine.shares import part
from cloudfree.steps import Batch, Subset

T = TypeVar("T")


def batches(chunks: Sequence[Subset], size: int, at_once: int) -> dict[Subset, Batch]:
    """Each chunk's batch, which is of one period.

    The chunks are dealt out like cards, so that those which start ``at_once`` lead one batch each
    and none waits for another's.
    """
    found: dict[Subset, Batch] = {}
    for _, period in groupby(chunks, lambda chunk: chunk.period):
        own = tuple(period)
        for start in range(0, len(own), size * at_once):
            for first in range(start, start + at_once):
                batch = own[first : start + size * at_once : at_once]
                found |= dict.fromkeys(batch, batch)
    return found


class SharedWork:
    """Work that several threads need, and that whichever comes first does."""

    def __init__(self) -> None:
        self._changed = threading.Condition()
        self._taken: defaultdict[Hashable, set[Subset]] = defaultdict(set)
        self._done: defaultdict[Hashable, dict[Subset, Any]] = defaultdict(dict)

    def complete(
        self, kind: Hashable, subsets: Sequence[Subset], work: Callable[[Batch], T], size: int
    ) -> list[T]:
        """Return once ``work`` of this kind is done for every subset, taking ``size`` at a time.

        What fails in another thread is tried again in this one. Returns what it gave for each.
        """
        while batch := self._take(kind, subsets, size):
            done: dict[Subset, T] = {}
            try:
                with part(len(batch) / len(subsets)):
                    done = dict.fromkeys(batch, work(batch))
            finally:
                with self._changed:
                    self._done[kind].update(done)
                    self._taken[kind].difference_update(batch)
                    self._changed.notify_all()
        return [self._done[kind][subset] for subset in subsets]

    def _take(self, kind: Hashable, subsets: Sequence[Subset], size: int) -> Batch:
        with self._changed:
            while left := [subset for subset in subsets if subset not in self._done[kind]]:
                if free := [subset for subset in left if subset not in self._taken[kind]]:
                    self._taken[kind].update(free[:size])
                    return tuple(free[:size])
                self._changed.wait()
        return ()
