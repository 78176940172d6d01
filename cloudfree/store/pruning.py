"""What a store holds, and pruning it."""

import re
import time
from collections.abc import Iterator
from typing import Any, NamedTuple

from cloudfree.errors import InputError
from cloudfree.store.objects import MARKER, Store

# An object, or the draft of one that a killed run left. Nothing else is ever touched.
_OWN = re.compile(r"([a-z]+)/[0-9a-f]{2}/(?:[0-9a-f]{30}|(\.[0-9a-f]{30}\.[0-9a-f]{12}\.partial))")
#: A running job makes any other object again, but needs its plan, and the drafts it is writing.
_IN_USE_SECONDS = {"plans": 7 * 86_400, "drafts": 3600}


class _Object(NamedTuple):
    age: float
    size: int
    kind: str
    name: str


def _objects(store: Store) -> Iterator[_Object]:
    now = time.time()
    for name, size, modified in store.folder.walk():
        if own := _OWN.fullmatch(name):
            yield _Object(now - modified, size, "drafts" if own[2] else own[1], name)


def prune(
    store: Store,
    older_than: float | None = None,
    most_bytes: int | None = None,
    dry_run: bool = False,
) -> dict[str, Any]:
    """Delete what is over so many seconds old, then the oldest until the rest fits."""
    if store.folder.read(MARKER) is None:
        raise InputError(
            f"{store.url} is not a cloudfree store: it has no {MARKER}. Check --store."
        )
    store.prepare()
    objects = sorted(_objects(store), reverse=True)
    left = sum(each.size for each in objects)
    kinds = dict[str, dict[str, int]]()
    pruned = {"objects": 0, "bytes": 0}
    for each in objects:
        unwanted = (older_than is not None and each.age >= older_than) or (
            most_bytes is not None and left > most_bytes
        )
        if unwanted and each.age >= _IN_USE_SECONDS.get(each.kind, -1):
            if not dry_run:
                store.folder.delete(each.name)
            left, tally = left - each.size, pruned
        else:
            tally = kinds.setdefault(each.kind, {"objects": 0, "bytes": 0})
        tally["objects"] += 1
        tally["bytes"] += each.size
    return {
        "store": store.url,
        "bytes": left,
        "kinds": dict(sorted(kinds.items())),
        "pruned": pruned,
        "dry_run": dry_run,
    }
