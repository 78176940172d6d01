"""Remote JPEG 2000 files, read a tile at a time without GDAL's search through the whole file."""

from collections.abc import Sequence
from contextlib import suppress

import imagecodecs
import numpy as np

from cloudfree.geo.grid import Window
from cloudfree.rasters.base import Block, Header
from cloudfree.rasters.codestream import alone
from cloudfree.rasters.gdal import GdalRaster
from cloudfree.rasters.tile_index import IrregularError, TileIndex
from cloudfree.sensors.scene import Asset
from cloudfree.store import Store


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
