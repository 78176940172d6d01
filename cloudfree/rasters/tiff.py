"""Tiled GeoTIFFs, decoded without GDAL: twice as fast, and remote blocks are kept as they came."""

import zlib
from collections.abc import Collection
from contextlib import suppress
from pathlib import Path

import imagecodecs
import numpy as np

from cloudfree.errors import ReadError
from cloudfree.geo.grid import Window
from cloudfree.rasters.base import Block, Header, Raster
from cloudfree.rasters.kernels import undo_differences
from cloudfree.rasters.packed_bits import unpack
from cloudfree.remote.files import forget_file, read_range
from cloudfree.sensors.scene import Asset
from cloudfree.store import Store, make_key
from cloudfree.text.locations import file_name, is_url

_DECODERS = {"DEFLATE": "deflate_decode", "ZSTD": "zstd_decode"}
_DEFLATE_OVERHEAD = 1024  # bytes, for its tables, on rows that do not shrink at all


class TiffRaster(Raster):
    """A file whose header has a block table."""

    def __init__(self, asset: Asset, level: int, store: Store, header: Header) -> None:
        super().__init__(asset, level, store)
        assert header.tiles is not None
        self.header, self._table = header, header.tiles
        self._name = file_name(asset.href)

    def block_key(self, index: int, block: Block) -> str:
        key = super().block_key(index, block)
        # In format 1 of the store, the plain key of such a block is that of its decoded values.
        return make_key("blocks", key, "encoded") if self.level or self._table.bits else key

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
            data = read_range(self.asset, self.store, offset, offset + length).data
            if len(data) != length:
                raise ReadError(f"{self._name} is truncated")
            self.store.put(key, {}, data)
            return data

    def _download(self, index: int, block: Block) -> None:
        if is_url(self.asset.href):
            with self.store.lock(key := self.block_key(index, block)):  # two tiles may want it
                if not self.store.has(key):
                    self._encoded(index, block)

    def _decode(self, index: int, block: Block) -> np.ndarray:
        values = np.empty(self.header.block, self.header.dtype)
        encoded, raw = self._encoded(index, block), values.reshape(-1).view(np.uint8)
        if bits := self._table.bits:
            raw = np.empty(values.size * bits // 8, np.uint8)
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
                self.store.delete(self.block_key(index, block))
                forget_file(self.asset, self.store)
            raise ReadError(f"{self._name} has a damaged block ({error})") from None
        return self._restored(raw, values)

    def _restored(self, raw: np.ndarray, values: np.ndarray) -> np.ndarray:
        """``values``, from inflated bytes, which are its own memory unless they are packed."""
        if self._table.bits:
            unpack(raw, self._table.bits, values)
        if self._table.predictor == 2:
            undo_differences(values.view(f"u{values.itemsize}"))
        return values

    def _top_rows(self, index: int, block: Block, rows: int) -> np.ndarray:
        """At least so many. DEFLATE gives them from the first bytes of the block."""
        (offset, length), (height, width) = self._span(index, block), self.header.block
        values = np.empty((min(rows, height), width), self.header.dtype)
        size = values.size * (self._table.bits or 8 * values.itemsize) // 8
        wanted = size + _DEFLATE_OVERHEAD
        if self._table.codec != "DEFLATE" or 2 * wanted > length:
            return self._decode(index, block)
        if is_url(self.asset.href) and not self.store.has(self.block_key(index, block)):
            start: bytes | memoryview = read_range(
                self.asset, self.store, offset, offset + wanted
            ).data
        else:
            start = self._encoded(index, block)
        with suppress(zlib.error):
            raw = np.frombuffer(bytearray(zlib.decompressobj().decompress(start, size)), np.uint8)
            if raw.size == size:
                if not self._table.bits:
                    values = raw.view(values.dtype).reshape(values.shape)
                return self._restored(raw, values)
        return self._decode(index, block)

    def peek(self, index: int, window: Window) -> np.ndarray:
        def top(block: Block) -> np.ndarray:
            return self._top_rows(index, block, window.bottom - self.header.block_window(block).top)

        blocks = self.header.blocks_in(window)
        return self.header.assemble(window, ((block, top(block)) for block in blocks))

    def read(self, index: int, window: Window, blocks: Collection[Block]) -> np.ndarray:
        return self.header.assemble(
            window, ((block, self._decode(index, block)) for block in blocks)
        )
