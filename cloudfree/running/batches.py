"""Doing quick steps for several chunks in one task, since each task costs the server time."""

import math
import threading
from collections import defaultdict
from collections.abc import Callable, Hashable, Iterable, Sequence
from itertools import groupby
from typing import Any, TypeVar

from cloudfree.machine.shares import part
from cloudfree.plan import Plan
from cloudfree.steps import Batch, Subset

T = TypeVar("T")

#: Up to this many periods have tasks of their own, however small the image.
_FEW_PERIODS = 12
#: A period of up to this many pixels takes less time to make than Prefect takes over its tasks.
_SMALL_PERIOD, _PERIODS_A_TASK = 256 * 256, 16


def periods_a_task(plan: Plan) -> int:
    """More than one for a long series of a small region."""
    is_small = math.prod(plan.window.shape) <= _SMALL_PERIOD and plan.chunk >= 256
    return _PERIODS_A_TASK if is_small and len(plan.made) > _FEW_PERIODS else 1


def period_batches(plan: Plan, periods: Iterable[int]) -> list[tuple[int, ...]]:
    """The periods that each task takes."""
    own, size = tuple(periods), periods_a_task(plan)
    return [own[first : first + size] for first in range(0, len(own), size)]


def batches(
    chunks: Sequence[Subset], size: int, at_once: int, periods: int = 1
) -> dict[Subset, Batch]:
    """Each chunk's batch, which is of one period unless it may have several ``periods``.

    The chunks are dealt out like cards, so that those which start ``at_once`` lead one batch each
    and none waits for another's.
    """
    found: dict[Subset, Batch] = {}
    for _, period in groupby(
        chunks, lambda chunk: chunk.period // (periods * at_once if periods > 1 else 1)
    ):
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
