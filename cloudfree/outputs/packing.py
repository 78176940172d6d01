"""From an uncompressed draft, which GDAL wrote, to a DEFLATE Cloud-Optimized GeoTIFF.

GDAL's COG driver does the same more slowly, since ISA-L compresses twice as fast as its
libdeflate. Every tag is the draft's, but for those that say how and where the blocks are kept.
"""

import os
import struct
from collections.abc import Iterable, Iterator
from concurrent.futures import ThreadPoolExecutor
from functools import partial
from pathlib import Path
from typing import BinaryIO, NamedTuple

import imagecodecs
import numpy as np
from isal import isal_zlib

from cloudfree.io.machine import cores

BLOCK = 512
#: A draft must be laid out so.
DRAFT = {
    "driver": "GTiff",
    "tiled": True,
    "blockxsize": BLOCK,
    "blockysize": BLOCK,
    "interleave": "band",
    "sparse_ok": True,
    "bigtiff": "YES",
    "endianness": "LITTLE",
}
_COMPRESSION, _PLANAR, _PREDICTOR, _OFFSETS, _LENGTHS = 259, 284, 317, 324, 325
_NO_PREDICTOR, _DIFFERENCES, _FLOAT_DIFFERENCES = 1, 2, 3
_TEXT, _SHORT, _LONG, _DOUBLE, _LONG8 = 2, 3, 4, 12, 16
_TYPES = {_TEXT: "u1", _SHORT: "<u2", _LONG: "<u4", _DOUBLE: "<f8", _LONG8: "<u8"}
# By this text GDAL knows a COG, and that each block has its length before it and its end after.
_LAYOUT = (
    b"LAYOUT=IFDS_BEFORE_DATA\nBLOCK_ORDER=ROW_MAJOR\nBLOCK_LEADER=SIZE_AS_UINT4\n"
    b"BLOCK_TRAILER=LAST_4_BYTES_REPEATED\nKNOWN_INCOMPATIBLE_EDITION=NO\n "
)
_CLASSIC_BYTES = 3 * 2**30  # of draft, beyond which offsets might outgrow 32 bits
_BATCH_BYTES = 16 * 2**20
# At level 1, ISA-L's bytes depend on memory addresses, so a file's checksum could vary.
_LEVEL = 3


class _Field(NamedTuple):
    type: int
    values: np.ndarray


#: One level of the image, by tag.
_Directory = dict[int, _Field]


def _read(file: BinaryIO, offset: int, size: int) -> bytes:
    file.seek(offset)
    return file.read(size)


def _directories(draft: BinaryIO) -> Iterator[_Directory]:
    (at,) = struct.unpack("<Q", _read(draft, 8, 8))
    while at:
        (count,) = struct.unpack("<Q", _read(draft, at, 8))
        entries, (at,) = draft.read(20 * count), struct.unpack("<Q", draft.read(8))
        directory = {}
        for tag, kind, length, raw in struct.iter_unpack("<HHQ8s", entries):
            size = length * np.dtype(_TYPES[kind]).itemsize
            raw = raw if size <= 8 else _read(draft, int.from_bytes(raw, "little"), size)
            directory[tag] = _Field(kind, np.frombuffer(raw, _TYPES[kind], length))
        yield directory


def _header(levels: list[_Directory], big: bool) -> bytes:
    """All that comes before the blocks. Its length does not depend on the tags' values."""
    word, number = (8, "Q") if big else (4, "I")
    entry, count = struct.Struct(f"<HH{number}{word}s"), struct.Struct("<Q" if big else "<H")
    text = b"GDAL_STRUCTURAL_METADATA_SIZE=%06d bytes\n%s" % (len(_LAYOUT), _LAYOUT)
    text += bytes(len(text) % 2)
    magic = b"II+\0\x08\0\0\0" if big else b"II*\0"
    head = magic + (len(magic) + word + len(text)).to_bytes(word, "little") + text
    sizes = [count.size + entry.size * len(level) + word for level in levels]
    end, values = len(head) + sum(sizes), b""
    for level, size in zip(levels, sizes, strict=True):
        following = 0 if level is levels[-1] else len(head) + size
        head += count.pack(len(level))
        for tag, field in sorted(level.items()):
            if len(raw := field.values.tobytes()) > word:
                place = (end + len(values)).to_bytes(word, "little")
                raw, values = place, values + raw + bytes(len(raw) % 2)
            head += entry.pack(tag, field.type, field.values.size, raw)
        head += following.to_bytes(word, "little")
    return head + values


def _predicted(rows: np.ndarray, predictor: int) -> np.ndarray:
    if predictor == _NO_PREDICTOR:
        return rows
    if predictor == _FLOAT_DIFFERENCES:
        return imagecodecs.floatpred_encode(rows, axis=-2)
    differences = np.empty_like(rows)
    differences[:, 0] = rows[:, 0]
    np.subtract(rows[:, 1:], rows[:, :-1], out=differences[:, 1:])
    return differences


def _encoded(
    draft: Path, blank: np.ndarray, predictor: int, offsets: np.ndarray
) -> Iterator[bytes]:
    """One block, from where each band of it lies in the draft. What was never written is blank.

    It comes in pieces, since a block of hundreds of bands would take hundreds of megabytes.
    """
    compressor, line = isal_zlib.compressobj(_LEVEL), BLOCK * blank.itemsize
    step = max(_BATCH_BYTES // (line * len(offsets)), 1)
    with draft.open("rb") as file:
        for top in range(0, BLOCK, step):
            rows = np.empty((min(step, BLOCK - top), BLOCK, len(offsets)), blank.dtype)
            for band, offset in enumerate(offsets.tolist()):
                raw = _read(file, offset + top * line, len(rows) * line) if offset else None
                rows[..., band] = (
                    blank if raw is None else np.ndarray(rows.shape[:2], rows.dtype, raw)
                )
            yield compressor.compress(_predicted(rows, predictor).data)
    yield compressor.flush()


def _write_block(file: BinaryIO, pieces: Iterable[bytes]) -> tuple[int, int]:
    """With its length before it and its last bytes again. Returns its offset and length."""
    offset, last = file.seek(4, os.SEEK_CUR), b""
    for piece in pieces:
        file.write(piece)
        last = (last + piece[-4:])[-4:]
    length = file.tell() - offset
    file.seek(offset - 4)
    file.write(length.to_bytes(4, "little"))
    file.seek(offset + length)
    file.write(last)
    return offset, length


def pack(draft: Path, path: Path, bands: int, blank: np.ndarray, smooth: bool) -> None:
    """``blank`` is one value of the image's data type: its nodata, or 0.

    ``smooth`` values are stored as differences, which would only make codes and dates larger.
    """
    predictor = _FLOAT_DIFFERENCES if blank.dtype.kind == "f" else _DIFFERENCES
    predictor = predictor if smooth else _NO_PREDICTOR
    with draft.open("rb") as file:
        levels = list(_directories(file))
    sources = [level[_OFFSETS].values.reshape(bands, -1).T for level in levels]
    block_bytes = BLOCK**2 * bands * blank.itemsize
    big = sum(map(len, sources)) * block_bytes > _CLASSIC_BYTES
    for level, blocks in zip(levels, sources, strict=True):
        for tag, code in ((_COMPRESSION, 8), (_PLANAR, 1), (_PREDICTOR, predictor)):
            level[tag] = _Field(_SHORT, np.array([code], _TYPES[_SHORT]))
        for tag, kind in ((_OFFSETS, _LONG8 if big else _LONG), (_LENGTHS, _LONG)):
            level[tag] = _Field(kind, np.zeros(len(blocks), _TYPES[kind]))
    encode, batch = partial(_encoded, draft, blank, predictor), _BATCH_BYTES // block_bytes
    with path.open("wb") as file, ThreadPoolExecutor(cores(), "pack") as pool:
        file.seek(len(_header(levels, big)))
        for level, blocks in zip(levels[::-1], sources[::-1], strict=True):
            for first in range(0, len(blocks), batch or 1):
                encoded: Iterator[Iterable[bytes]] = map(encode, blocks[first:][: batch or 1])
                for number, pieces in enumerate(
                    pool.map(list, encoded) if batch else encoded, first
                ):
                    span = _write_block(file, pieces)
                    level[_OFFSETS].values[number], level[_LENGTHS].values[number] = span
        file.seek(0)
        file.write(_header(levels, big))
