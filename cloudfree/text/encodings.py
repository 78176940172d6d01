"""Reading text files as people and their editors save them."""

import codecs
import os
from pathlib import Path

from cloudfree.errors import InputError
from cloudfree.text.limits import MOST_DOCUMENT_BYTES, check_bytes

# UTF-32 comes first, because its little-endian mark begins with UTF-16's.
_MARKS = (
    (codecs.BOM_UTF32_LE, "utf-32"),
    (codecs.BOM_UTF32_BE, "utf-32"),
    (codecs.BOM_UTF16_LE, "utf-16"),
    (codecs.BOM_UTF16_BE, "utf-16"),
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
