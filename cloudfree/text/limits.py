"""Limits on the text and archives that users and catalogues supply, each far above real use."""

import re

import numpy as np

from cloudfree.errors import InputError

#: GeoJSON's deepest coordinates lie 8 brackets down, and a STAC item's fields about as far.
MOST_DEPTH = 64
#: For a job file, or a product's metadata. Sentinel-2's largest is under 1 MB.
MOST_TEXT_BYTES = 16 * 2**20
#: For a region, a table, or one document of a catalogue. A country's coast is about 50 MB.
MOST_DOCUMENT_BYTES = 512 * 2**20

_QUOTED = re.compile(rb'"[^"\\]*+(?:\\.[^"\\]*+)*+"', re.DOTALL)
_OPENING = b"[{("
_NO_BRACKETS = bytes(set(range(256)) - set(_OPENING + b"]})"))


def check_depth(text: str, name: str) -> None:
    """Refuse JSON or WKT whose brackets nest deeper than a parser's stack can follow."""
    brackets = _QUOTED.sub(b"", text.encode(errors="replace")).translate(None, _NO_BRACKETS)
    opens = np.isin(np.frombuffer(brackets, np.uint8), list(_OPENING))
    depth = int(np.cumsum(np.where(opens, np.int8(1), np.int8(-1)), dtype=np.int32).max(initial=0))
    if depth > MOST_DEPTH:
        raise InputError(
            f"{name} nests its brackets {depth:,} deep, over the limit of {MOST_DEPTH}. Check that "
            "it is the right file."
        )


def check_bytes(size: int, most: int, name: str) -> None:
    """Refuse a file, or what an archive says that it holds, before any of it is read."""
    if size > most:
        raise InputError(
            f"{name} holds {size / 2**20:,.0f} MB, over the limit of {most / 2**20:,.0f} MB. Check "
            "that it is the right file, or make it smaller."
        )
