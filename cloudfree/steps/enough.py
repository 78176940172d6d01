"""``--enough``: choosing from the masks the few passes that give each pixel its observations."""

from functools import cached_property, lru_cache
from typing import Any, NamedTuple

import numpy as np

from cloudfree.geo.grid import Window
from cloudfree.io.store import Store
from cloudfree.rasters.kernels import by_cell, enlarged
from cloudfree.steps.masking import Masks, clear_pixels
from cloudfree.steps.plan import Plan
from cloudfree.steps.plan.sizing import choosing_side
from cloudfree.steps.tiling import Subset

_VERSION = 1
#: Most squares have a few pixels that are seldom clear, and to give those their full number would
#: take nearly every pass. So this share of a square may go short, though each still gets one.
_MOST_SHORT = 0.01
#: Serving all the pixels that have none counts as this share of serving all that are short.
_FOR_FIRST = 0.3
#: A hole of a line's worth of pixels in a cell of this side is a scene's edge, and is filled.
_CELL = 16
#: A smaller one is dark ground that is stored as nodata, often in every pass. It is given up after
#: two passes, or after more where so few are chosen that one odd pass could have made it.
_LEAST_TRIES, _MOST_TRIES = 2, 6


class Choice(NamedTuple):
    """The passes in the order of reading, of which the first are ``chosen`` and the rest spare."""

    order: list[int]
    chosen: int
    #: uint16 (rows, columns): how many observations each pixel takes.
    quota: np.ndarray


class Countdown:
    """What each pixel of a window still lacks, as passes are read in the order of a ``Choice``.

    A mask can call a pixel clear where a band is empty. Spare passes serve those left with nothing.
    """

    def __init__(self, window: Window, quota: np.ndarray, chosen: int, enough: int) -> None:
        self._window, self._quota, self._chosen = window, quota, iter(range(chosen))
        self._lacking, self._tries = quota.copy(), np.zeros_like(quota)
        self._most_tries = max(_LEAST_TRIES, _MOST_TRIES - enough)

    @cached_property
    def _holes(self) -> np.ndarray:
        whole = self._window.aligned(_CELL)
        empty, own = np.zeros(whole.shape, np.uint16), self._window.within(whole)
        empty[own] = (self._lacking == self._quota) & (self._quota > 0)
        is_wide = by_cell(np.add, empty, _CELL) >= _CELL
        return (enlarged(is_wide.view(np.uint8), _CELL) & empty)[own] > 0

    def needed(self, clear: np.ndarray) -> np.ndarray:
        """bool (rows, columns): of the next pass's clear pixels, those to read."""
        needed = clear & (self._lacking > 0)
        if next(self._chosen, None) is None:
            needed &= self._holes | (
                (self._lacking == self._quota) & (self._tries < self._most_tries)
            )
        self._tries += needed
        return needed

    def count(self, found: np.ndarray) -> None:
        """Take in the bool pixels at which that pass had every band."""
        self._lacking -= found.reshape(self._window.shape)


def _shares(bits: np.ndarray, pixels: np.ndarray) -> np.ndarray:
    """For each pass's packed clear pixels, the share of bool ``pixels`` that are among them."""
    packed = np.packbits(pixels)
    served = [np.bitwise_count(own & packed).sum() for own in bits]
    return np.array(served) / max(np.count_nonzero(pixels), 1)


def choose(bits: np.ndarray, size: int, enough: int) -> Choice:
    """From uint8 (pass, byte), oldest first: ``size`` packed bits each, set where it is clear.

    The passes are cut into ``enough`` runs. Each round takes the one that is clear at most of the
    pixels still short, divided by one more than the number already taken from its run.
    """
    available, count = np.zeros((2, size), np.uint16)
    for own in bits:
        available += np.unpackbits(own, count=size)
    full = np.minimum(available, enough)
    run, within = np.divmod((np.arange(len(bits)) + 0.5) * enough / max(len(bits), 1), 1)
    run, taken, order = run.astype(int), np.zeros(enough), list[int]()
    # Of equally clear passes, the one in the middle of its run goes first.
    middling = 1 - 1e-6 * np.abs(within - 0.5)
    while True:
        short, starved = count < full, (count == 0) & (available > 0)
        if np.count_nonzero(short) <= _MOST_SHORT * np.count_nonzero(available):
            short = starved
        if not short.any():
            break
        worth = _shares(bits, short) * middling / (1 + taken[run])
        worth += _FOR_FIRST * _shares(bits, starved)
        worth[order] = -1
        order.append(best := int(worth.argmax()))
        taken[run[best]] += 1
        count += np.unpackbits(bits[best], count=size)
    clearest = np.argsort(-_shares(bits, available > 0) * middling, kind="stable").tolist()
    return Choice(list(dict.fromkeys([*order, *clearest])), len(order), np.minimum(count, enough))


class Chooser:
    """Passes are chosen for squares of a fixed size, so that the chunks' size has no say."""

    def __init__(self, plan: Plan, masks: Masks, store: Store, enough: int) -> None:
        self._plan, self._masks, self._store, self.enough = plan, masks, store, enough
        self._chosen = lru_cache(maxsize=16)(self._choose)

    def _square(self, chunk: Subset) -> Subset:
        square = chunk.window.aligned(choosing_side(self._plan.tile))
        return Subset(chunk.period, square.overlap(self._plan.window) or chunk.window)

    def _choose(self, square: Subset) -> Choice:
        mask, numbers = self._masks.make(square), list(self._masks.passes.touching(square))
        rows, cols = square.window.shape
        bits = np.empty((len(numbers), -(-rows * cols // 8)), np.uint8)
        for place in range(len(numbers)):
            bits[place] = np.packbits(clear_pixels(mask, place, square.window))
        order, chosen, quota = choose(bits, rows * cols, self.enough)
        return Choice([numbers[place] for place in order], chosen, quota.reshape(rows, cols))

    def choice(self, chunk: Subset) -> Choice:
        """With the passes by their numbers. Some may touch the square and not the chunk."""
        square = self._square(chunk)
        with self._store.lock(self._masks.key(square)):
            choice = self._chosen(square)
        return choice._replace(quota=choice.quota[chunk.window.within(square.window)])

    def identity(self, chunk: Subset) -> Any:
        """All that the choice depends on. JSON-like."""
        square = self._square(chunk)
        times = [each.time for each in self._masks.passes.touching(square).values()]
        return _VERSION, self.enough, self._masks.key(square), times
