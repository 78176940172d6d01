"""Handing on what is left of a decoded block to the next chunks that lie on it.

Where scenes are out of step with the chunks, four chunks meet in every block, and each would decode
it. A remnant only ever saves work: a chunk that finds none decodes the block itself.
"""

import threading
from collections import defaultdict
from collections.abc import Iterator, Sequence
from contextlib import contextmanager
from contextvars import ContextVar
from functools import lru_cache
from itertools import product

import numpy as np

from cloudfree.geo.extent import Extent
from cloudfree.geo.grid import Grid, Window
from cloudfree.rasters.base import Block, Raster
from cloudfree.rasters.placement import source_position

#: A period and a window of the grid.
Chunk = tuple[int, Window]
#: A file, its overview level and a band in it.
_Band = tuple[str, int, int]

#: How far on in the order remnants are handed. They would otherwise wait long and fill the room.
_AHEAD = 6
#: Source pixels round a chunk, for interpolation and for edges that a projection bends.
_MARGIN = 4
_MOST_BLOCK_PIXELS = 2048**2

_reading: ContextVar[tuple["Remnants", Chunk] | None] = ContextVar("reading", default=None)


@lru_cache(maxsize=1024)
def _box_under(grid: Grid, window: Window, extent: Extent) -> Window | None:
    """The part of a raster that a window is expected to read."""
    rows, cols = (np.linspace(window[n], window[n + 2], 5) for n in (0, 1))
    found = source_position(grid, extent, rows[:, None], cols).reshape(2, -1)
    if not np.isfinite(found).all():
        return None
    return Window(*map(int, (*found.min(axis=1), *found.max(axis=1)))).grown(_MARGIN)


class Remnants:
    """For ``chunks`` that are begun in this order, ``at_once`` at a time, in ``room`` bytes."""

    def __init__(self, grid: Grid, chunks: Sequence[Chunk], at_once: int, room: int) -> None:
        self._grid, self._free, self._lock = grid, room, threading.Lock()
        self._chunks, self._places = chunks, {chunk: n for n, chunk in enumerate(chunks)}
        self._at_once, self._finished = at_once, set[Chunk]()
        self._held = defaultdict[Chunk, dict[tuple[_Band, Block], tuple[Window, np.ndarray]]](dict)
        self._read = defaultdict[Chunk, set[_Band]](set)

    @contextmanager
    def for_chunk(self, chunk: Chunk) -> Iterator[None]:
        """The block makes this chunk, after which nothing is kept for it."""
        token = _reading.set((self, chunk))
        try:
            yield
        finally:
            _reading.reset(token)
            with self._lock:
                self._finished.add(chunk)
                self._read.pop(chunk, None)
                self._free += sum(each.nbytes for _, each in self._held.pop(chunk, {}).values())

    def _neighbours(self, chunk: Chunk) -> list[Chunk]:
        place = self._places[chunk]
        near = self._chunks[max(place - self._at_once, 0) : place + self._at_once + _AHEAD]
        return [each for each in near if each[0] == chunk[0] and each != chunk]

    def _hand_on(
        self,
        chunk: Chunk,
        band: _Band,
        block: Block,
        extent: Extent,
        own: Window,
        values: np.ndarray,
    ) -> None:
        for other in self._neighbours(chunk):
            box = _box_under(self._grid, other[1], extent)
            if not (shared := box and box.overlap(own)):
                continue
            remnant = values[shared.within(own)]
            with self._lock:
                is_past = other in self._finished or band in self._read[other]
                if is_past or (band, block) in self._held[other] or remnant.nbytes > self._free:
                    continue
                self._free -= remnant.nbytes
                self._held[other][band, block] = shared, remnant.copy()

    def _piece(
        self, chunk: Chunk, raster: Raster, band: _Band, block: Block, needed: Window
    ) -> np.ndarray:
        with self._lock:
            held = self._held[chunk].pop((band, block), None)
            self._free += held[1].nbytes if held else 0
        if held and held[0].overlap(needed) == needed:
            return held[1][needed.within(held[0])]
        own, extent = raster.header.block_window(block), raster.header.extent
        assert extent is not None
        values = raster.read(band[2], own, [block])
        self._hand_on(chunk, band, block, extent, own, values)
        return values[needed.within(own)]

    def read(
        self, chunk: Chunk, raster: Raster, index: int, window: Window, blocks: Sequence[Block]
    ) -> np.ndarray:
        """As ``Raster.read``."""
        band, waiting = (raster.asset.file_id, raster.level, index), set(blocks)
        is_whole = waiting.issuperset(raster.header.blocks_in(window))
        out = (np.empty if is_whole else np.zeros)(window.shape, raster.header.dtype)
        # A block that another chunk is decoding comes last, by when its remnant is there.
        for may_wait, block in product((False, True), blocks):
            lock = raster.store.lock(f"decoding {band} {block}")
            if block in waiting and lock.acquire(blocking=may_wait):
                try:
                    if needed := raster.header.block_window(block).overlap(window):
                        out[needed.within(window)] = self._piece(chunk, raster, band, block, needed)
                finally:
                    lock.release()
                waiting.remove(block)
        with self._lock:
            self._read[chunk].add(band)
        return out


def read_sharing(
    raster: Raster, index: int, window: Window, blocks: Sequence[Block], output: Window | None
) -> np.ndarray:
    """``Raster.read`` through remnants if the ``output`` window is that of this thread's chunk."""
    reading, header = _reading.get(), raster.header
    is_worth_it = header.extent and header.block[0] * header.block[1] <= _MOST_BLOCK_PIXELS
    if reading and reading[1][1] == output and is_worth_it:
        return reading[0].read(reading[1], raster, index, window, blocks)
    return raster.read(index, window, blocks)
