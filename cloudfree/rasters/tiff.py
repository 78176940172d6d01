"""Tiled GeoTIFFs, decoded without GDAL: twice as fast, and remote blocks are kept as they came."""

from collections.abc import Collection, Iterator
from contextlib import contextmanager
from contextvars import ContextVar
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
_MOST_KEPT_BYTES = 96 * 2**20

_kept: ContextVar[dict[tuple[str, int, int, Block], np.ndarray] | None] = ContextVar(
    "kept blocks", default=None
)


@contextmanager
def keeping_overviews() -> Iterator[None]:
    """In this block, overviews' blocks are decoded once. Each lies under several tiles."""
    token = _kept.set({})
    try:
        yield
    finally:
        _kept.reset(token)


class TiffRaster(Raster):
    """A file whose header has a block table."""

    def __init__(self, asset: Asset, level: int, store: Store, header: Header) -> None:
        super().__init__(asset, level, store)
        assert header.tiles is not None
        self.header, self._table = header, header.tiles
        self._name = file_name(asset.href)

    def block_key(self, index: int, block: Block) -> str:
        key = super().block_key(index, block)
        # Under that key, an older store may have such a block as GDAL decoded it.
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
        key, use = self.block_key(index, block), self.use_of(block)
        with self.store.lock(key):
            if stored := self.store.get(key, use):
                return stored.payload
            data = read_range(self.asset, offset, offset + length).data
            if len(data) != length:
                raise ReadError(f"{self._name} is truncated")
            self.store.put(key, {}, data, use)
            return data

    def _download(self, index: int, block: Block) -> None:
        if is_url(self.asset.href):
            with self.store.lock(key := self.block_key(index, block)):  # two tiles may want it
                if not self.store.has(key, self.use_of(block)):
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
                forget_file(self.asset)
            raise ReadError(f"{self._name} has a damaged block ({error})") from None
        if bits:
            unpack(raw, bits, values)
        if self._table.predictor == 2:
            undo_differences(values.view(f"u{values.itemsize}"))
        return values

    def _block(self, index: int, block: Block) -> np.ndarray:
        if not self.level or (kept := _kept.get()) is None:
            return self._decode(index, block)
        if (values := kept.get(key := (self.asset.file_id, self.level, index, block))) is None:
            values = self._decode(index, block)
            if sum(each.nbytes for each in kept.values()) < _MOST_KEPT_BYTES:
                kept[key] = values
        return values

    def read(self, index: int, window: Window, blocks: Collection[Block]) -> np.ndarray:
        return self.header.assemble(
            window, ((block, self._block(index, block)) for block in blocks)
        )
