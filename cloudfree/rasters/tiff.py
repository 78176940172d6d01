"""Tiled GeoTIFFs, decoded without GDAL: twice as fast, and remote blocks are kept as they came."""

from collections.abc import Collection
from pathlib import Path

import imagecodecs
import numpy as np

from cloudfree.errors import ReadError
from cloudfree.geo.grid import Window
from cloudfree.rasters.base import Block, Header, Raster
from cloudfree.rasters.kernels import undo_differences
from cloudfree.remote.access import get_access
from cloudfree.sensors.scene import Asset
from cloudfree.store import Store, make_key
from cloudfree.text.locations import file_name, is_url

_DECODERS = {"DEFLATE": "deflate_decode", "ZSTD": "zstd_decode"}


class TiffRaster(Raster):
    """A file whose header has a block table."""

    def __init__(self, asset: Asset, level: int, store: Store, header: Header) -> None:
        super().__init__(asset, level, store)
        assert header.tiles is not None
        self.header, self._table = header, header.tiles
        self._name = file_name(asset.href)

    def block_key(self, index: int, block: Block) -> str:
        key = super().block_key(index, block)
        # Under that key, an older store may have an overview's block as GDAL decoded it.
        return make_key("blocks", key, "encoded") if self.level else key

    def _span(self, index: int, block: Block) -> tuple[int, int]:
        rows, cols = (-(-n // m) for n, m in zip(self.header.shape, self.header.block, strict=True))
        return self._table.spans[((index - 1) * rows + block[0]) * cols + block[1]]

    def _encoded(self, index: int, block: Block) -> bytes | memoryview:
        offset, length = self._span(index, block)
        if not is_url(self.asset.href):
            try:
                with Path(self.asset.href).open("rb", buffering=0) as file:
                    file.seek(offset)
                    return file.read(length)
            except OSError as error:
                raise ReadError(f"{self._name}: {error.strerror}") from None
        key = self.block_key(index, block)
        with self.store.lock(key):
            if stored := self.store.get(key):
                return stored.payload
            data = (
                get_access(self.asset.access).fetch(self.asset.href, offset, offset + length).data
            )
            if len(data) != length:
                raise ReadError(f"{self._name} is truncated")
            self.store.put(key, {}, data)
            return data

    def download(self, index: int, block: Block) -> int:
        if not is_url(self.asset.href):
            return 0
        key = self.block_key(index, block)
        with self.store.lock(key):  # two tiles may want it at once, and only one fetches it
            return 0 if self.store.has(key) else len(self._encoded(index, block))

    def _decode(self, index: int, block: Block) -> np.ndarray:
        values = np.empty(self.header.block, self.header.dtype)
        encoded, raw = self._encoded(index, block), values.reshape(-1).view(np.uint8)
        try:
            if self._table.codec == "NONE":
                raw[:] = np.frombuffer(encoded, np.uint8)
            elif (
                len(getattr(imagecodecs, _DECODERS[self._table.codec])(encoded, out=raw))
                != raw.size
            ):
                raise ValueError("too few pixels")
        except (RuntimeError, ValueError) as error:
            if is_url(self.asset.href):
                self.store.folder.delete(self.block_key(index, block))
            raise ReadError(f"{self._name} has a damaged block ({error})") from None
        if self._table.predictor == 2:
            undo_differences(values.view(f"u{values.itemsize}"))
        return values

    def read(self, index: int, window: Window, blocks: Collection[Block]) -> np.ndarray:
        return self.assemble(window, ((block, self._decode(index, block)) for block in blocks))
