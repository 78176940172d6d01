"""Leaving out what ``--query``, ``--exclude`` and ``--tile`` do not want."""

import re
from collections.abc import Sequence
from datetime import date
from difflib import get_close_matches
from pathlib import Path

from cloudfree.errors import InputError
from cloudfree.geo.mgrs import tile_in
from cloudfree.io.dates import find_time
from cloudfree.io.filters import Condition, Exclusion
from cloudfree.io.locations import file_name
from cloudfree.sensors.scene import Scene, Skipped
from cloudfree.sources.base import Listing, Query
from cloudfree.sources.items import Json


def _properties(item: Json) -> Json:
    own = {"id": item.get("id"), "collection": item.get("collection")}
    return own | (item.get("properties") or {})


def is_history(item: Json, query: Query) -> bool:
    """Whether an item lies outside the job's days."""
    when = find_time(str((item.get("properties") or {}).get("datetime")))
    return when is not None and not query.covers(when.date())


def _holds(condition: Condition, item: Json) -> bool:
    try:
        return condition.holds(_properties(item))
    except ValueError as error:
        raise InputError(f"--query: {error}. Give a plain number, such as 20.5.") from None


def meets_query(item: Json, query: Query) -> bool:
    """Tested here and never by a server, which may ignore a condition or misread its type."""
    return all(_holds(condition, item) for condition in query.conditions)


def check_query(items: Sequence[Json], query: Query) -> None:
    """Say which condition it is, if they leave no item in the job's days."""
    left = [item for item in items if not is_history(item, query)] if query.conditions else []
    for condition in query.conditions if left else ():
        before, left = left, [item for item in left if _holds(condition, item)]
        if left:
            continue
        known = [_properties(item) for item in before]
        values = sorted({str(each[condition.name]) for each in known if condition.name in each})
        if values:
            raise InputError(
                f"No scene was found: --query {condition} removed all {len(before)}, which have "
                f"{', '.join(values[:8])}{' and others' * (len(values) > 8)}."
            )
        names = sorted({name for each in known for name in each})
        near = get_close_matches(condition.name, names, 1)
        raise InputError(
            f"--query: no item has the property {condition.name}."
            f"{f' Did you mean {near[0]}?' if near else ''} They have {', '.join(names[:60])}."
        )


def _names(scene: Scene | Skipped) -> list[str]:
    files = [each.href for each in scene.assets.values()] if isinstance(scene, Scene) else []
    return [scene.id, Path(scene.id).stem, *files, *map(file_name, files)]


def _day(scene: Scene | Skipped) -> date | None:
    return scene.time.date() if isinstance(scene, Scene) else scene.day


def without_excluded(listing: Listing, query: Query) -> Listing:
    """An excluded scene is no history either, and no fault if it is damaged."""
    if not query.exclusions:
        return listing
    kept, used = Listing(notes=list(listing.notes)), set()
    every: list[Scene | Skipped] = [*listing.scenes, *listing.skipped, *listing.history]
    for scene in every:
        taken = [each.text for each in query.exclusions if each.takes(_names(scene), _day(scene))]
        used.update(taken)
        if isinstance(scene, Scene) and not query.covers(scene.time.date()):
            if not taken:
                kept.history.append(scene)
        else:
            reason = f"it was left out by --exclude {', '.join(taken)}"
            kept.add(Skipped(id=scene.id, reason=reason, faulty=False) if taken else scene)
    if not kept.scenes:
        raise InputError(f"No scene was found: --exclude removed all {len(listing.scenes)}.")
    unused = [each.text for each in query.exclusions if each.text not in used]
    for text in (each.text for each in query.exclusions if not each.days and each.text in unused):
        parts = [Exclusion(word, None) for word in re.split(r"[\s+|]+", text)]
        if parts[1:] and (
            find_time(parts[0].text, "dmy")
            or any(p.takes(_names(s), None) for p in parts for s in every)
        ):
            raise InputError(
                f"--exclude {text!r} matches no scene as a whole. Put commas between its entries."
            )
        if re.search(r"\s(19|20)\d\d\b|^[\d-]{8,10}_[\d-]{8,10}$", text):
            raise InputError(
                f"--exclude {text!r} matches no scene, and is no date. Write days as "
                "2024-06-03..2024-06-05."
            )
    if unused:
        kept.notes.append(
            f"--exclude {', '.join(unused)} matches no scene. An id is such as {kept.scenes[0].id}."
        )
    return kept


def of_tile(scenes: list[Scene], tile: str | None) -> list[Scene]:
    """Where any scene is named for the tile, drop those of others. They only repeat its edges."""
    if not tile or not any(tile_in(scene.id) == tile for scene in scenes):
        return scenes
    return [scene for scene in scenes if tile_in(scene.id) in (tile, "")]
