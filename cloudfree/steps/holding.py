"""Holding the passes round a period, so that the periods of a series share one read of each."""

from collections import Counter
from collections.abc import Iterable, Iterator, Sequence
from contextlib import contextmanager
from dataclasses import dataclass
from functools import lru_cache

import imagecodecs
import numpy as np

from cloudfree.geo.grid import Window
from cloudfree.plan.sizing import held_bytes
from cloudfree.rasters.kernels import keep_whole
from cloudfree.rules.whittaker import Series
from cloudfree.steps.stack_storage import MOST_PART_BYTES, StackStorage, open_storage
from cloudfree.steps.stacking import read_pass
from cloudfree.steps.tiling import Subset
from cloudfree.steps.weights import Weights, latest_of_each_day
from cloudfree.steps.workspace import Workspace

#: Slopes are not taken across multiples of this, where blocks end, so no block is read for them.
SLOPE_SQUARE = 1024


@dataclass(frozen=True)
class _Held:
    place: int
    #: uint8 (rows, columns), as ``read_pass`` gives them for the chunk's scenes. Compressed.
    origins: bytes
    #: By scene id, its clear observations in the chunk.
    given: Counter[str]


class HeldPasses:
    """The passes within ``--fill-days`` of one period at a time, on one chunk's window."""

    def __init__(
        self, workspace: Workspace, chunk: Window, storage: StackStorage, places: int, rows: int
    ) -> None:
        self._workspace, self._chunk, self._storage, self._rows = workspace, chunk, storage, rows
        #: What is read: for ``--fill estimate``, the chunk and the pixels beside it.
        self.window = _read_window(workspace, chunk)
        self._free = list(range(places))
        self._held: dict[int, _Held | None] = {}
        self._weights = lru_cache(maxsize=1)(self._weights_of)
        self._sampled = self.window.places(*workspace.sample.pixels_in(chunk))
        #: By pass number, the values and weights of the sample's pixels, or None if none is clear.
        self.samples: dict[int, tuple[np.ndarray, np.ndarray] | None] = {}

    def _weights_of(self, period: int) -> Weights:
        return Weights(self._workspace, Subset(period, self._chunk), self.window)

    def move_to(self, period: int) -> None:
        """Let go of the passes that are out of this period's reach, and read those that came in."""
        plan = self._workspace.plan
        around = plan.periods[period].around
        for number in self._held.keys() - set(around):
            if held := self._held.pop(number):
                self._free.append(held.place)
        for number in around:
            if number not in self._held:
                self.samples[number] = None
                self._held[number] = self._read(Subset(plan.period_of[number], self.window), number)

    def _read(self, subset: Subset, number: int) -> _Held | None:
        workspace, own = self._workspace, self._chunk.within(self.window)
        if not (each := workspace.passes.touching(subset).get(number)):
            return None
        found = self._weights(subset.period).of(number)
        wanted = (
            workspace.clip.inside_or_all(self.window) if workspace.plan.job.water else found > 0
        )
        if not wanted.any():
            return None
        place = self._free.pop()
        with self._storage.filling(place) as (values, weights):
            origins = read_pass(workspace, each, subset, wanted, values).reshape(found.shape)
            weights[:] = (found * (origins > 0)).reshape(-1)
            self.samples[number] = values.take(self._sampled, axis=1), weights[self._sampled]
        origins, clear, names = origins[own], found[own] > 0, [scene.id for scene in each.scenes]
        given = {name: np.count_nonzero(clear & (origins == n)) for n, name in enumerate(names, 1)}
        if len(names) > 1:  # a scene may touch the pixels beside the chunk, and not the chunk
            inner = workspace.passes.touching(Subset(subset.period, self._chunk)).get(number)
            known = {scene.id: n for n, scene in enumerate(inner.scenes if inner else (), 1)}
            origins = np.array([0, *(known.get(name, 0) for name in names)], np.uint8)[origins]
        packed = bytes(imagecodecs.zstd_encode(np.ascontiguousarray(origins), level=1))
        return _Held(place, packed, +Counter({name: int(n) for name, n in given.items()}))

    def read(self, number: int, wanted: np.ndarray, out: np.ndarray) -> np.ndarray:
        """As ``read_pass`` does for the chunk, from what is held."""
        taken = np.zeros(wanted.size, np.uint8)
        if held := self._held[number]:
            origins = np.frombuffer(imagecodecs.zstd_decode(held.origins), np.uint8)
            taken = origins * wanted.reshape(-1)
            values = self._storage.whole(held.place)[0].reshape(-1, *self.window.shape)
            out.reshape(-1, *wanted.shape)[:] = values[:, *self._chunk.within(self.window)]
        keep_whole(out, (taken > 0).view(np.uint8))
        return taken

    @property
    def given(self) -> Counter[str]:
        """By scene id, the clear observations in the chunk of all the passes that are held."""
        return sum((held.given for held in self._held.values() if held), Counter[str]())

    def _places(self, numbers: Iterable[int]) -> dict[int, int]:
        return {number: held.place for number in numbers if (held := self._held[number])}

    def weight_in(self, period: int) -> np.ndarray:
        """uint8 (pixel,): the weights of the period's own passes, added up to at most 255."""
        total = np.zeros(self.window.shape, np.uint8).reshape(-1)
        for place in self._places(self._workspace.plan.periods[period].passes).values():
            total += np.minimum(self._storage.whole(place)[1], 255 - total)
        return total

    def series(self, period: int, numbers: Iterable[int]) -> Iterator[Series]:
        """These passes round the period's day, from the top, as many rows at a time as fit."""
        plan, (height, width), found = (
            self._workspace.plan,
            self.window.shape,
            self._places(numbers),
        )
        days = [plan.days_from_target(period, number) for number in found]
        for top in range(0, height, self._rows):
            part = self._storage.part(top * width, min(top + self._rows, height) * width)
            series = Series(*part, list(found.values()), days, plan.spectral)
            yield latest_of_each_day(series) if plan.job.one_a_day else series


def _read_window(workspace: Workspace, chunk: Window) -> Window:
    if workspace.plan.job.fill != "estimate":
        return chunk
    limits = chunk.aligned(SLOPE_SQUARE).overlap(workspace.plan.window) or chunk
    return chunk.grown(1).overlap(limits) or chunk


@contextmanager
def holding(workspace: Workspace, chunks: Sequence[Subset]) -> Iterator[HeldPasses]:
    """For the chunks of one window, in memory or else in a temporary file."""
    plan, chunk = workspace.plan, chunks[0].window
    window = _read_window(workspace, chunk)
    touching = workspace.passes.at(window)
    places = max(sum(n in touching for n in plan.periods[each.period].around) for each in chunks)
    (height, width), planes = window.shape, len(plan.planes)
    row_bytes = max(held_bytes(places, planes) * width, 1)
    size = max(plan.held_bytes, row_bytes)
    fits = size // row_bytes >= height
    rows = height if fits else max(1, min(size, MOST_PART_BYTES) // row_bytes)
    shape = (places, planes, height * width)
    with open_storage(shape, size, fits, workspace.store.folder) as storage:
        yield HeldPasses(workspace, chunk, storage, places, rows)
