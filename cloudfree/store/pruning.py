"""What a store holds, and pruning it."""

import time
from typing import Any

from cloudfree.errors import InputError
from cloudfree.store.listing import IN_USE_SECONDS, MARKER, list_objects
from cloudfree.store.objects import Store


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
    objects, now = list_objects(store.folder), time.time()
    left = sum(each.size for each in objects)
    kinds = dict[str, dict[str, int]]()
    pruned = {"objects": 0, "bytes": 0}
    for each in objects:
        age = now - each.modified
        unwanted = (older_than is not None and age >= older_than) or (
            most_bytes is not None and left > most_bytes
        )
        if unwanted and age >= IN_USE_SECONDS.get(each.kind, -1):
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
