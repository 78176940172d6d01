"""Remote JPEG 2000 files, read a tile at a time without GDAL's search through the whole file.

ESA's files do not list where their tiles are. Each tile gives its own length, but going from one
to the next costs a request each, which is 60 for a tile in the middle. So a tile's place is guessed
from those that are known, and the bytes there are searched for the start of any tile.
"""

from bisect import bisect_right
from collections.abc import Sequence
from contextlib import suppress
from itertools import accumulate

import imagecodecs
import numpy as np

from cloudfree.errors import ReadError
from cloudfree.geo.grid import Window
from cloudfree.io.store import Store, make_key
from cloudfree.rasters.base import Block, Codestream, Header
from cloudfree.rasters.codestream import TILE_HEAD_BYTES, alone, tile_heads
from cloudfree.rasters.gdal import GdalRaster
from cloudfree.rasters.remote_files import read_range
from cloudfree.sensors.scene import Asset

#: From a known tile this near, going from tile to tile is cheaper than guessing.
_NEAR = 2
#: A search reads this many tiles' worth before the guess, and at least so many bytes in all.
_BEFORE, _LEAST_BYTES = 0.8, 512 * 1024
#: And this many after the wanted tiles, which it reads on through if a known tile is so close.
_AFTER, _CLOSE = 0.4, 12
#: Searches that may find nothing new, before the rest of the way is gone tile by tile.
_MOST_GUESSES = 3


class IrregularError(Exception):
    """The file's tiles are in several parts or out of order, or it is damaged."""


class TileIndex:
    """What is known of one file, for use while ``key`` is locked. It fetches no byte twice."""

    def __init__(
        self, asset: Asset, store: Store, codestream: Codestream, tiles: list[Window]
    ) -> None:
        self._asset, self._store, self._codestream = asset, store, codestream
        self.key = make_key("headers", "tile index", asset.file_id)
        self._pixels = [0, *accumulate(each.shape[0] * each.shape[1] for each in tiles)]
        #: By tile, where it starts. The end of the last counts as the start of one more.
        self._starts: dict[int, int] = {}
        #: The stretches that searches have read, which are in the store.
        self._searched: list[tuple[int, int]] = []

    def tile(self, number: int, following: int = 0) -> bytes:
        """A tile's bytes. The ``following`` tiles will be wanted too, so a search reads on."""
        with self._store.lock(self.key):
            self._load()
            before = len(self._starts), len(self._searched)
            try:
                start, stop = self._locate(number, following)
                data = self._read(start, min(stop + TILE_HEAD_BYTES, self._codestream.end))
                self._note(data, start)
            finally:
                if (len(self._starts), len(self._searched)) != before:
                    record = {"starts": list(self._starts.items()), "searched": self._searched}
                    self._store.put(self.key, record)
        heads = list(tile_heads(data, start))
        is_followed = stop == self._codestream.end or (number + 1, stop) in (h[:2] for h in heads)
        if heads[:1] != [(number, start, stop - start, True)] or not is_followed:
            raise IrregularError
        return data[: stop - start]

    def _load(self) -> None:
        listed = dict(enumerate(self._codestream.starts))
        self._starts = listed | {len(self._pixels) - 1: self._codestream.end}
        if stored := self._store.get(self.key):
            self._starts |= dict(stored.record["starts"])
            self._searched = [(start, stop) for start, stop in stored.record["searched"]]

    def _locate(self, number: int, following: int) -> tuple[int, int]:
        guesses = 0
        while not {number, number + 1} <= self._starts.keys():
            low, _ = self._between(number)
            if guesses < _MOST_GUESSES and number - low > _NEAR:
                known = len(self._starts)
                self._search(number, following, guesses)
                guesses += len(self._starts) == known
            else:
                self._step(low)
        return self._starts[number], self._starts[number + 1]

    def _between(self, number: int) -> tuple[int, int]:
        """The last known tile up to this one, and the first after it."""
        known = sorted(self._starts)
        at = bisect_right(known, number)
        return known[at - 1], known[at]

    def _step(self, number: int) -> None:
        """Read a known tile's length, and so where the next one starts."""
        start = self._starts[number]
        self._note(self._read(start, start + TILE_HEAD_BYTES), start)
        if number + 1 not in self._starts:
            raise IrregularError

    def _search(self, number: int, following: int, missed: int) -> None:
        low, high = self._between(number)
        first, last, pixels = self._starts[low], self._starts[high], self._pixels
        density = (last - first) / (pixels[high] - pixels[low])

        def guess(tile: int) -> float:
            return first + density * (pixels[min(tile, high)] - pixels[low])

        size = density * pixels[1]
        start = max(int(guess(number) - size * _BEFORE * (1 + missed)), first)
        # From a tile far off, the guess is too rough to be worth reading on from.
        is_close = number - low <= _CLOSE
        stop = (
            guess(number + 1 + following) + size * _AFTER
            if is_close
            else guess(number) + size * _AFTER
        )
        stop = min(max(int(stop), start + _LEAST_BYTES), last)
        self._note(self._read(start, stop, keep=True), start)

    def _note(self, data: bytes, start: int) -> None:
        """A tile's own header may hold a marker by chance, which will not fit among the known."""
        for head in tile_heads(data, start):
            if not head.is_whole or head.number >= len(self._pixels) - 1:
                continue
            (low, high), end = self._between(head.number), head.start + head.length
            starts_well = (
                head.start == self._starts[low]
                if low == head.number
                else head.start > self._starts[low]
            )
            ends_well = (
                end == self._starts[high] if high == head.number + 1 else end < self._starts[high]
            )
            if starts_well and ends_well and head.length > TILE_HEAD_BYTES:
                self._starts |= {head.number: head.start, head.number + 1: end}

    def _stretch_key(self, span: tuple[int, int]) -> str:
        return make_key("blocks", "stretch", self._asset.file_id, span)

    def _read(self, start: int, stop: int, keep: bool = False) -> bytes:
        pieces = []
        while start < stop:
            if span := next((each for each in self._searched if each[0] <= start < each[1]), None):
                if not (stored := self._store.get(self._stretch_key(span))):
                    self._searched.remove(span)
                    continue
                pieces.append(bytes(stored.payload[start - span[0] : stop - span[0]]))
            else:
                end = min([stop, *(first for first, _ in self._searched if first > start)])
                pieces.append(read_range(self._asset, self._store, start, end).data)
                if len(pieces[-1]) != end - start:
                    raise ReadError(f"{self._asset.name} is truncated")
                if keep:
                    self._store.put(self._stretch_key((start, end)), {}, pieces[-1])
                    self._searched.append((start, end))
            start += len(pieces[-1])
        return b"".join(pieces)


class Jpeg2000Raster(GdalRaster):
    """Whatever is not as expected is left to GDAL, which reads it slowly or names the damage."""

    def __init__(self, asset: Asset, store: Store, header: Header) -> None:
        super().__init__(asset, 0, store, header)
        assert header.codestream is not None
        self._codestream = header.codestream
        self._tiling = header.model_copy(update={"block": header.codestream.tile})
        every = self._tiling.blocks_in(Window(0, 0, *header.shape))
        self._numbers = {tile: number for number, tile in enumerate(every)}
        windows = list(map(self._tiling.block_window, self._numbers))
        self._index = TileIndex(asset, store, header.codestream, windows)
        self._wanted: set[Block] = set()

    def download(self, index: int, blocks: Sequence[Block]) -> None:
        windows = map(self.header.block_window, blocks)
        self._wanted = {tile for window in windows for tile in self._tiling.blocks_in(window)}
        super().download(index, blocks)

    def _tile(self, tile: Block) -> np.ndarray:
        (row, col), window, following = tile, self._tiling.block_window(tile), 0
        while (row, col + following + 1) in self._wanted:
            following += 1
        encoded = alone(self._codestream, window, self._index.tile(self._numbers[tile], following))
        values = imagecodecs.jpeg2k_decode(encoded, numthreads=1)
        if values.shape != window.shape or values.dtype != self.header.dtype:
            raise IrregularError
        return values

    def _decode(self, index: int, window: Window) -> np.ndarray:
        with suppress(IrregularError, imagecodecs.Jpeg2kError):
            tiles = ((each, self._tile(each)) for each in self._tiling.blocks_in(window))
            return self._tiling.assemble(window, tiles)
        return super()._decode(index, window)
