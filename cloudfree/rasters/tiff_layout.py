"""Deciding from a TIFF's own tags whether its blocks can be decoded without GDAL.

GDAL's summary of a file leaves some tags out, such as the predictor under Deflate's older code. So
the directory is read here, and a tag or a value that is not listed leaves the file to GDAL.
"""

import math
import struct
from typing import IO, Any

import numpy as np
from rasterio.enums import MaskFlags

from cloudfree.errors import ReadError
from cloudfree.rasters import packed_bits
from cloudfree.rasters.base import BlockTable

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
        and _bits(dataset) in packed_bits.WIDTHS
        and dataset.block_shapes[0][1] % packed_bits.GROUP == 0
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
