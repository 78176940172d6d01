"""From an uncompressed draft, which GDAL wrote, to a DEFLATE Cloud-Optimized GeoTIFF.

GDAL's COG driver does the same more slowly, since ISA-L compresses twice as fast as its
libdeflate. Every tag is the draft's, but for those that say how and where the blocks are kept.
"""

import struct
from collections.abc import Iterator
from functools import partial
from pathlib import Path
from typing import BinaryIO, NamedTuple

import imagecodecs
import numpy as np
from isal import isal_zlib

from cloudfree.machine.resources import cores
from cloudfree.machine.threads import Pool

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


def _encoded(draft: Path, blank: np.ndarray, predictor: int, offsets: np.ndarray) -> bytes:
    """One block, from where each band of it lies in the draft. What was never written is blank."""
    block = np.empty((BLOCK, BLOCK, len(offsets)), blank.dtype)
    with draft.open("rb") as file:
        for band, offset in enumerate(offsets.tolist()):
            raw = _read(file, offset, block[..., 0].nbytes) if offset else None
            block[..., band] = (
                blank if raw is None else np.ndarray(block.shape[:2], block.dtype, raw)
            )
    if predictor == _NO_PREDICTOR:
        return isal_zlib.compress(block.data, _LEVEL)
    if predictor == _FLOAT_DIFFERENCES:
        return isal_zlib.compress(imagecodecs.floatpred_encode(block, axis=-2), _LEVEL)
    differences = np.empty_like(block)
    differences[:, 0] = block[:, 0]
    np.subtract(block[:, 1:], block[:, :-1], out=differences[:, 1:])
    return isal_zlib.compress(differences.data, _LEVEL)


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
    encode, batch = partial(_encoded, draft, blank, predictor), max(_BATCH_BYTES // block_bytes, 2)
    with path.open("wb") as file, Pool(cores(), "pack") as pool:
        file.seek(len(_header(levels, big)))
        for level, blocks in zip(levels[::-1], sources[::-1], strict=True):
            for first in range(0, len(blocks), batch):
                for number, data in enumerate(pool.map(encode, blocks[first:][:batch]), first):
                    level[_OFFSETS].values[number] = file.tell() + 4
                    level[_LENGTHS].values[number] = len(data)
                    file.writelines((len(data).to_bytes(4, "little"), data, data[-4:]))
        file.seek(0)
        file.write(_header(levels, big))
