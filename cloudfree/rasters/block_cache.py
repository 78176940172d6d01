"""Decoding a block once, though several chunks or tiles lie on it.

A cache only ever saves work: a read that finds nothing there decodes the block itself.
"""

import threading
from collections import defaultdict
from collections.abc import Callable, Iterator, Sequence
from contextlib import contextmanager
from functools import lru_cache, partial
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
#: Does as ``Raster.read``, for the raster that it is given first.
ReadBlocks = Callable[[Raster, int, Window, Sequence[Block]], np.ndarray]

#: How far on in the order parts are handed. They would otherwise wait long and fill the room.
_AHEAD = 6
#: Source pixels round a chunk, for interpolation and for edges that a projection bends.
_MARGIN = 4
_MOST_BLOCK_PIXELS = 2048**2
_MOST_OVERVIEW_BYTES = 96 * 2**20


def read_directly(
    raster: Raster, index: int, window: Window, blocks: Sequence[Block]
) -> np.ndarray:
    """With no cache."""
    return raster.read(index, window, blocks)


class OverviewCache:
    """Keeps the blocks of overviews, each of which lies under several tiles. For one thread."""

    def __init__(self) -> None:
        self._kept: dict[tuple[_Band, Block], np.ndarray] = {}

    def _block(self, raster: Raster, index: int, block: Block) -> np.ndarray:
        key = (raster.asset.file_id, raster.level, index), block
        if (values := self._kept.get(key)) is None:
            values = raster.read(index, raster.header.block_window(block), [block])
            if sum(each.nbytes for each in self._kept.values()) < _MOST_OVERVIEW_BYTES:
                self._kept[key] = values
        return values

    def read(
        self, raster: Raster, index: int, window: Window, blocks: Sequence[Block]
    ) -> np.ndarray:
        if not raster.level:
            return raster.read(index, window, blocks)
        pieces = ((block, self._block(raster, index, block)) for block in blocks)
        return raster.header.assemble(window, pieces)


@lru_cache(maxsize=1024)
def _box_under(grid: Grid, window: Window, extent: Extent) -> Window | None:
    """The part of a raster that a window is expected to read."""
    rows, cols = (np.linspace(window[n], window[n + 2], 5) for n in (0, 1))
    found = source_position(grid, extent, rows[:, None], cols).reshape(2, -1)
    if not np.isfinite(found).all():
        return None
    return Window(*map(int, (*found.min(axis=1), *found.max(axis=1)))).grown(_MARGIN)


class NeighbourCache:
    """Hands the rest of a decoded block on to the next chunks that lie on it.

    Where scenes are out of step with the chunks, four chunks meet in every block. The ``chunks``
    are begun in this order, ``at_once`` at a time, and the cache has ``room`` bytes.
    """

    def __init__(self, grid: Grid, chunks: Sequence[Chunk], at_once: int, room: int) -> None:
        self._grid, self._free, self._lock = grid, room, threading.Lock()
        self._chunks, self._places = chunks, {chunk: n for n, chunk in enumerate(chunks)}
        self._at_once, self._finished, self._has_room = at_once, set[Chunk](), room > 0
        self._held = defaultdict[Chunk, dict[tuple[_Band, Block], tuple[Window, np.ndarray]]](dict)
        self._read = defaultdict[Chunk, set[_Band]](set)

    @contextmanager
    def for_chunk(self, chunk: Chunk) -> Iterator[ReadBlocks]:
        """Yield the way to read this chunk, after which nothing is kept for it."""
        try:
            is_cached = self._has_room and chunk in self._places
            yield partial(self._read_for, chunk) if is_cached else read_directly
        finally:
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
            rest = values[shared.within(own)]
            with self._lock:
                is_past = other in self._finished or band in self._read[other]
                if is_past or (band, block) in self._held[other] or rest.nbytes > self._free:
                    continue
                self._free -= rest.nbytes
                self._held[other][band, block] = shared, rest.copy()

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

    def _read_for(
        self, chunk: Chunk, raster: Raster, index: int, window: Window, blocks: Sequence[Block]
    ) -> np.ndarray:
        height, width = raster.header.block
        if not raster.header.extent or height * width > _MOST_BLOCK_PIXELS:
            return raster.read(index, window, blocks)
        band, waiting = (raster.asset.file_id, raster.level, index), set(blocks)
        is_whole = waiting.issuperset(raster.header.blocks_in(window))
        out = (np.empty if is_whole else np.zeros)(window.shape, raster.header.dtype)
        # A block that another chunk is decoding comes last, by when its part is there.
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
