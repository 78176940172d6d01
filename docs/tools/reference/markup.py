"""Markdown that a git host and MkDocs show alike."""

import re
from collections.abc import Iterable, Sequence


def table(header: Sequence[str], rows: Iterable[Sequence[str]]) -> str:
    """A table of cells that are Markdown already."""
    return "\n".join(f"| {' | '.join(row)} |" for row in (header, ["---"] * len(header), *rows))


def code(names: Iterable[object]) -> str:
    """Names as code, with commas between them."""
    return ", ".join(f"`{name}`" for name in names)


def from_plain(text: str) -> str:
    """Help text, with its signs kept from being read as markup, and its flags as code."""
    escaped = re.sub(r"[*|_]", r"\\\g<0>", text).replace("<", "&lt;")
    return re.sub(r"(?<![\w-])--[a-z][a-z0-9-]*", r"`\g<0>`", escaped)
