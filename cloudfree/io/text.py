"""Reading the text that users and catalogues supply, within limits that are far above real use."""

import codecs
import os
import re
from itertools import accumulate
from pathlib import Path

import yaml

from cloudfree.errors import InputError

#: GeoJSON's deepest coordinates lie 8 brackets down, and a STAC item's fields about as far.
MOST_DEPTH = 64
#: For a job file, or a product's metadata. Sentinel-2's largest is under 1 MB.
MOST_TEXT_BYTES = 16 * 2**20
#: For a region, a table, or one document of a catalogue. A country's coast is about 50 MB.
MOST_DOCUMENT_BYTES = 512 * 2**20

#: Of a YAML file, with every alias spelt out. A region typed into one has two for each point.
MOST_VALUES = 1_000_000

_QUOTED = re.compile(rb'"[^"\\]*+(?:\\.[^"\\]*+)*+"', re.DOTALL)
_STEPS = dict.fromkeys(b"[{(", 1) | dict.fromkeys(b"]})", -1)
_NO_BRACKETS = bytes(set(range(256)) - set(_STEPS))

# UTF-32 comes first, because its little-endian mark begins with UTF-16's.
_MARKS = (
    (codecs.BOM_UTF32_LE, "utf-32"),
    (codecs.BOM_UTF32_BE, "utf-32"),
    (codecs.BOM_UTF16_LE, "utf-16"),
    (codecs.BOM_UTF16_BE, "utf-16"),
)


def check_depth(text: str, name: str) -> None:
    """Refuse JSON or WKT whose brackets nest deeper than a parser's stack can follow."""
    brackets = _QUOTED.sub(b"", text.encode(errors="replace")).translate(None, _NO_BRACKETS)
    _refuse_depth(max(accumulate(map(_STEPS.__getitem__, brackets)), default=0), name)


def check_yaml(text: str, name: str) -> None:
    """Refuse YAML that is too deep, or whose aliases stand for too much. Raises ``YAMLError``."""
    count = 0
    #: For each list or mapping that is open: its anchor, the count before it, and its depth.
    opened: list[tuple[str | None, int, list[int]]] = []
    anchors: dict[str | None, tuple[int, int]] = {}
    for event in yaml.parse(text, yaml.BaseLoader):
        size, depth = 1, 0
        if isinstance(event, yaml.CollectionStartEvent):
            opened.append((event.anchor, count, [0]))
        elif isinstance(event, yaml.CollectionEndEvent):
            anchor, before, (depth,) = opened.pop()
            anchors[anchor] = count - before, (depth := depth + 1)
        elif isinstance(event, yaml.AliasEvent):
            size, depth = anchors.get(event.anchor, (1, 0))
        if opened:
            opened[-1][2][0] = max(opened[-1][2][0], depth)
        _refuse_depth(len(opened) + depth, name)
        if (count := count + size) > MOST_VALUES:
            raise InputError(
                f"{name} holds over {MOST_VALUES:,} values once its aliases are spelt out, which "
                "is the limit. Remove the aliases, and give a large region as a file of its own."
            )


def _refuse_depth(depth: int, name: str) -> None:
    if depth > MOST_DEPTH:
        raise InputError(
            f"{name} is nested over {MOST_DEPTH} levels deep, which is the limit. Check that "
            "it is the right file."
        )


def check_bytes(size: int, most: int, name: str) -> None:
    """Refuse a file, or what an archive says that it holds, before any of it is read."""
    if size > most:
        raise InputError(
            f"{name} holds {size / 2**20:,.0f} MB, over the limit of {most / 2**20:,.0f} MB. Check "
            "that it is the right file, or make it smaller."
        )


def decode(raw: bytes, name: str) -> str:
    """Decode UTF-8, or what a byte-order mark names, to text with LF line ends."""
    encoding = next((codec for mark, codec in _MARKS if raw.startswith(mark)), "utf-8-sig")
    try:
        text = raw.decode(encoding)
    except UnicodeDecodeError as error:
        line = raw[: error.start].count(b"\n") + 1
        raise InputError(
            f"{name}, line {line}: byte 0x{raw[error.start]:02x} is not UTF-8, and the file does "
            "not say which encoding it has. Save it as UTF-8."
        ) from None
    if "\0" in (text := text.rstrip("\0\x1a")):
        raise InputError(f"{name} is not UTF-8 text, and may be UTF-16. Save it as UTF-8.")
    return text.lstrip("\ufeff").replace("\r\n", "\n").replace("\r", "\n")


def read_text(path: str | os.PathLike[str], what: str, most: int = MOST_DOCUMENT_BYTES) -> str:
    """Read a user's text file. ``what`` names it in errors, as in "job file"."""
    try:
        check_bytes(Path(path).stat().st_size, most, str(path))
        return decode(Path(path).read_bytes(), str(path))
    except OSError as error:
        raise InputError(f"Cannot read the {what} {path}: {error.strerror}.") from None
