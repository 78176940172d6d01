"""The files of a store that are cloudfree's own. Nothing else in it is ever touched."""

import re
from typing import NamedTuple

from cloudfree.store.folder import Folder

MARKER = "cloudfree-store.json"
#: The kinds of object that were fetched, and not computed.
FETCHED = ("blocks", "downloads")
#: A running job makes any other object again, but needs its plan, and the drafts it is writing.
IN_USE_SECONDS = {"plans": 7 * 86_400, "drafts": 3600}
# An object, or the draft of one that a killed run left.
_OWN = re.compile(r"([a-z]+)/[0-9a-f]{2}/(?:[0-9a-f]{30}|(\.[0-9a-f]{30}\.[0-9a-f]{12}\.partial))")


class Listed(NamedTuple):
    """``modified`` is in seconds since 1970."""

    modified: float
    size: int
    kind: str
    name: str


def list_objects(folder: Folder) -> list[Listed]:
    """The oldest first."""
    named = ((_OWN.fullmatch(name), size, modified) for name, size, modified in folder.walk())
    return sorted(
        Listed(modified, size, "drafts" if own[2] else own[1], own[0])
        for own, size, modified in named
        if own
    )
