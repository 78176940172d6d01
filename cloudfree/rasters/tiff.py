"""Tiled GeoTIFFs, decoded without GDAL: twice as fast, and remote blocks are kept as they came.

GDAL's summary of a file leaves some tags out, such as the predictor under Deflate's older code. So
the directory is read here, and a tag or a value that is not listed leaves the file to GDAL.

Samples of 9 to 15 bits, as in the Planetary Computer's Sentinel-2 bands, are packed end to end, the
highest bit first. So eight fill a whole number of bytes: the first four lie in that group's first
64 bits, and the other four in its last 64.
"""

import math
import struct
import zlib
from collections.abc import Collection
from contextlib import suppress
from pathlib import Path
from typing import IO, Any

import imagecodecs
import numpy as np
from rasterio.enums import MaskFlags

from cloudfree.errors import ReadError
from cloudfree.geo.grid import Window
from cloudfree.io.compiled import kernel
from cloudfree.io.locations import file_name, is_url
from cloudfree.io.store import Store, make_key
from cloudfree.rasters.base import Block, BlockTable, Header, Raster
from cloudfree.rasters.kernels import undo_differences
from cloudfree.rasters.remote_files import forget_file, read_range
from cloudfree.sensors.scene import Asset

GROUP = 8
WIDTHS = range(9, 16)
_U = np.uint64
_LOW_BYTES, _LOW_PAIRS = _U(0x00FF00FF00FF00FF), _U(0x0000FFFF0000FFFF)

_COMPRESSION, _PLANAR, _PREDICTOR = 259, 284, 317
_CODECS = {1: "NONE", 8: "DEFLATE", 32946: "DEFLATE", 50000: "ZSTD"}
#: By tag, the values that are understood: 262 is the colour model, and 266 the order of bits.
_UNDERSTOOD = {
    _COMPRESSION: tuple(_CODECS),
    262: (1, 2, 3),
    266: (1,),
    _PLANAR: (1, 2),
    _PREDICTOR: (1, 2),
}
#: Tags that GDAL reports faithfully (size, blocks, sample type), or that do not bear on the pixels.
_HARMLESS = frozenset(
    {254, 256, 257, 258, 269, 270, 273, 277, 278, 279, 280, 281, 282, 283, 296, 305, 306, 315}
    | {316, 320, 322, 323, 324, 325, 338, 339, 340, 341, 33432}
    | {33550, 33922, 34264, 34735, 34736, 34737, 42112, 42113, 50844}  # GeoTIFF's and GDAL's
)
_SHORT, _MOST_TAGS = 3, 512
#: A file with more blocks is left to GDAL, since listing them would take longer than it saves.
_MOST_BLOCKS = 100_000

_DECODERS = {"DEFLATE": "deflate_decode", "ZSTD": "zstd_decode"}
_DEFLATE_OVERHEAD = 1024  # bytes, for its tables, on rows that do not shrink at all


@kernel
def _unpack(firsts: np.ndarray, lasts: np.ndarray, bits: int, words: np.ndarray) -> None:
    # Gathering has a loop of its own, so that the second can be compiled in vector form.
    for at in range(firsts.size):
        words[2 * at], words[2 * at + 1] = firsts[at], lasts[at]
    width, mask, spare = _U(bits), _U((1 << bits) - 1), _U(64 - 4 * bits)
    for at in range(words.size):
        word = words[at]
        word = (word & _LOW_BYTES) << _U(8) | (word >> _U(8)) & _LOW_BYTES
        word = (word & _LOW_PAIRS) << _U(16) | (word >> _U(16)) & _LOW_PAIRS
        word = (word << _U(32) | word >> _U(32)) >> spare * _U(1 - (at & 1))
        words[at] = (
            (word >> _U(3) * width) & mask
            | ((word >> _U(2) * width) & mask) << _U(16)
            | ((word >> width) & mask) << _U(32)
            | (word & mask) << _U(48)
        )


def unpack(packed: np.ndarray, bits: int, out: np.ndarray) -> None:
    """Fill uint16 ``out``, whose size is a multiple of ``GROUP``, from flat uint8 ``packed``."""
    groups = out.size // GROUP
    assert out.flags.c_contiguous and (out.size, packed.size) == (groups * GROUP, groups * bits)
    firsts, lasts = (np.ndarray(groups, _U, packed, start, (bits,)) for start in (0, bits - 8))
    _unpack(firsts, lasts, bits, out.reshape(-1).view(_U))


def has_mask(dataset: Any) -> bool:
    """Whether a mask band, inside the file or beside it, says which pixels are empty."""
    return MaskFlags.per_dataset in dataset.mask_flag_enums[0]


def _directory(file: IO[bytes], offset: int) -> dict[int, int | None] | None:
    """A little-endian directory's tags, each with its value if that is one short integer."""
    file.seek(0)
    layouts = {b"II*\0": ("<H", "<HHIH2x"), b"II+\0": ("<Q", "<HHQH6x")}  # TIFF and BigTIFF
    if not (layout := layouts.get(file.read(4))):
        return None
    counter, entry = map(struct.Struct, layout)
    file.seek(offset)
    try:
        (count,) = counter.unpack(file.read(counter.size))
        entries = list(entry.iter_unpack(file.read(min(count, _MOST_TAGS) * entry.size)))
    except struct.error:
        return None
    tags = {tag: value if (kind, n) == (_SHORT, 1) else None for tag, kind, n, value in entries}
    return tags if len(tags) == count else None


def _bits(dataset: Any) -> int:
    return int(dataset.tags(1, ns="IMAGE_STRUCTURE").get("NBITS", 0))


def _can_unpack(dataset: Any) -> bool:
    """Each row of a block begins on a new byte, so it must hold whole groups of samples."""
    return (
        dataset.dtypes[0] == "uint16"
        and _bits(dataset) in WIDTHS
        and dataset.block_shapes[0][1] % GROUP == 0
    )


def _coding(dataset: Any, file: IO[bytes], level: int) -> tuple[int, int] | None:
    """The compression's code and the predictor, if all of the layout is understood."""
    tags = _directory(file, int(dataset.get_tag_item("IFD_OFFSET", "TIFF", bidx=1) or 0))
    if tags is None or any(
        tag not in _HARMLESS and value not in _UNDERSTOOD.get(tag, ())
        for tag, value in tags.items()
    ):
        return None
    compression, predictor = tags.get(_COMPRESSION) or 1, tags.get(_PREDICTOR) or 1
    kind = dataset.dtypes[0].rstrip("0123456789")
    # An overview one block wide counts as strips, which are tiles if none is cut short.
    whole_strips = level and dataset.height % dataset.block_shapes[0][0] == 0
    understood = (
        (dataset.profile["tiled"] or whole_strips)
        and kind in ("uint", "int", "float")
        and (predictor == 1 or (kind != "float" and compression != 1))
        and (dataset.count == 1 or tags.get(_PLANAR) == 2)
        and (not _bits(dataset) or (predictor == 1 and _can_unpack(dataset)))
        and not has_mask(dataset)
    )
    return (compression, predictor) if understood else None


def block_table(dataset: Any, file: IO[bytes], level: int, name: str) -> BlockTable | None:
    """List the blocks if they can be decoded directly. Either way, notice a cut-off file."""
    size, block = file.seek(0, 2), dataset.block_shapes[0]
    rows, cols = (-(-n // m) for n, m in zip(dataset.shape, block, strict=True))
    if rows * cols > size:
        raise ReadError(f"{name} is damaged: it claims {rows * cols:,} blocks in {size:,} bytes")

    def span(band: int, row: int, col: int) -> tuple[int, int]:
        offset, length = (
            dataset.get_tag_item(f"BLOCK_{part}_{col}_{row}", "TIFF", bidx=band)
            for part in ("OFFSET", "SIZE")
        )
        return int(offset or 0), int(length or 0)

    coding = _coding(dataset, file, level) if dataset.count * rows * cols <= _MOST_BLOCKS else None
    every = (
        np.ndindex(dataset.count, rows, cols)
        if coding
        else [(dataset.count - 1, rows - 1, cols - 1)]
    )
    spans = tuple(span(band + 1, row, col) for band, row, col in every)
    if (needed := max(map(sum, spans))) > size:
        raise ReadError(f"{name} is truncated: it has {size:,} of {needed:,} bytes")
    if coding is None:
        return None
    lengths = {length for _, length in spans}
    bits = _bits(dataset)
    raw = math.prod(block) * (bits or 8 * np.dtype(dataset.dtypes[0]).itemsize) // 8
    # A sparse file leaves empty blocks out. A damaged table can look the same, and GDAL can tell.
    if 0 in lengths or (coding[0] == 1 and lengths != {raw}):
        return None
    return BlockTable(codec=_CODECS[coding[0]], predictor=coding[1], spans=spans, bits=bits)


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
