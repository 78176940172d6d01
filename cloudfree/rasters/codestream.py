"""The markers of a JPEG 2000 codestream (ITU-T T.800, annex A), as far as finding a tile needs."""

import re
import struct
from collections.abc import Iterator
from itertools import accumulate
from typing import NamedTuple

from cloudfree.geo.grid import Window
from cloudfree.rasters.base import Codestream

_START, _END, _TILE = b"\xff\x4f", b"\xff\xd9", b"\xff\x90"
_SIZE, _TILE_LENGTHS, _PACKET_LENGTHS, _COMMENT = 0x51, 0x55, 0x57, 0x64
#: Coding style, quantisation and progression, which hold for each tile alone as for all.
_KEPT = (_SIZE, 0x52, 0x53, 0x5C, 0x5D, 0x5E, 0x5F)
#: Coded data never has a byte over 0x8F after 0xFF, so this is found wherever a search begins.
_TILE_HEAD = re.compile(rb"\xff\x90\x00\x0a(?=(.{8}))", re.DOTALL)
TILE_HEAD_BYTES = 12
_LONGEST_TILE = 2048


class TileHead(NamedTuple):
    """A tile's number, row by row, and its first byte and length in the file."""

    number: int
    start: int
    length: int
    #: It is said to be the tile's only part.
    is_whole: bool


def _codestream_span(head: bytes, total: int) -> tuple[int, int] | None:
    """None if it is not in the head, or if a palette changes what its values mean."""
    at = 0
    while not head.startswith(_START):
        length, kind = struct.unpack_from(">I4s", head, at)
        body = at + 8
        if length == 1:
            (length,), body = struct.unpack_from(">Q", head, body), body + 8
        if kind == b"jp2c":
            return body, at + length if length else total
        if length < 8 or (kind == b"jp2h" and b"pclr" in head[at : at + length]):
            return None
        at += length
    return 0, total


def _listed_lengths(segment: bytes, first: int) -> Iterator[int]:
    """Those of a list of tile lengths, for as long as it names the tiles in their order."""
    number_bytes, length_bytes = segment[5] >> 4 & 3, 4 if segment[5] & 64 else 2
    for place, at in enumerate(range(6, len(segment), number_bytes + length_bytes), first):
        if number_bytes and int.from_bytes(segment[at : at + number_bytes]) != place:
            return
        yield int.from_bytes(segment[at + number_bytes : at + number_bytes + length_bytes])


def read_codestream(head: bytes, total: int, shape: tuple[int, int]) -> Codestream | None:
    """From a file's first bytes and its length. None for any layout that is left to GDAL."""
    try:
        span = _codestream_span(head, total)
        if span is None or not head.startswith(_START, span[0]) or span[1] > total:
            return None
        at, kept, lengths = span[0] + 2, _START, list[int]()
        while not head.startswith(_TILE, at):
            _, marker, length = struct.unpack_from(">BBH", head, at)
            segment, at = head[at : at + 2 + length], at + 2 + length
            if marker in _KEPT:
                kept += segment
            elif marker == _TILE_LENGTHS:
                lengths += _listed_lengths(segment, len(lengths))
            elif marker not in (_PACKET_LENGTHS, _COMMENT):
                return None
        marker, _, _, *sizes, bands, depth, across, down = struct.unpack_from(">xBHH8IH3B", kept, 2)
    except (struct.error, IndexError):
        return None
    width, height, left, top, tile_width, tile_height, tile_left, tile_top = sizes
    is_plain = (marker, bands, across, down) == (_SIZE, 1, 1, 1) and 7 <= depth < 16
    if not is_plain or (height, width) != shape or any((left, top, tile_left, tile_top)):
        return None
    if not 0 < min(tile_width, tile_height) <= max(tile_width, tile_height) <= _LONGEST_TILE:
        return None
    starts, end = tuple(accumulate(lengths, initial=at)), span[1] - len(_END)
    is_listed = len(lengths) == -(-width // tile_width) * -(-height // tile_height)
    return Codestream(
        header=kept.hex(),
        tile=(tile_height, tile_width),
        starts=starts[:-1] if is_listed and starts[-1] == end else (at,),
        end=end,
    )


def tile_heads(data: bytes, start: int) -> Iterator[TileHead]:
    """Those that lie whole in some bytes, which were read from ``start`` on."""
    for found in _TILE_HEAD.finditer(data):
        number, length, part, parts = struct.unpack(">HIBB", found[1])
        yield TileHead(number, start + found.start(), length, part == 0 and parts == 1)


def alone(codestream: Codestream, window: Window, tile: bytes) -> bytes:
    """A codestream of just this tile. It keeps its place, on which its wavelets depend."""
    header, (top, left, bottom, right) = bytearray.fromhex(codestream.header), window
    struct.pack_into(">8I", header, 8, right, bottom, left, top, *codestream.tile[::-1], left, top)
    return b"".join([header, tile[:4], bytes(2), tile[6:], _END])
