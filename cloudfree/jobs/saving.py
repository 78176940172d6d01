"""What Python can give and a job cannot hold goes into a file, which the job then names."""

import hashlib
import json
import os
from collections.abc import Iterable, Mapping
from pathlib import Path
from typing import Any

from cloudfree.errors import InputError
from cloudfree.text.locations import home, is_url, unsigned

#: Of the 500 kB that Prefect takes of a job.
MOST_INLINE = 200_000


def saved(text: str, suffix: str) -> str:
    """The path of a file with this text, which only its owner can read."""
    from cloudfree.store.folder import Folder

    folder = Folder(str(home() / "inputs"), "folder for a job's inputs")
    name = f"{hashlib.sha256(text.encode()).hexdigest()[:24]}{suffix}"
    with folder.staged(name) as path:
        path.touch(0o600)  # an item's address may be signed
        path.write_text(text, encoding="utf-8")
    return f"{folder.url}/{name}"


def _is_item(value: Any) -> bool:
    return "assets" in value if isinstance(value, Mapping) else hasattr(value, "assets")


def _members(source: Any) -> list[Any]:
    if isinstance(source, Mapping):
        return list(source.get("features", [source]))
    if hasattr(source, "items_as_dicts"):  # pystac-client's search
        return list(source.items_as_dicts())
    if hasattr(source, "get_items"):  # a catalogue or a collection
        return list(source.get_items(recursive=True))
    return list(source) if isinstance(source, Iterable) else [source]


def _standing_alone(given: Any) -> dict[str, Any]:
    """The item as JSON, with addresses that need no base, and no signature that we can renew."""
    from cloudfree.sources.items import resolve_href
    from cloudfree.sources.providers import access_of

    item = dict(given if isinstance(given, Mapping) else given.to_dict(transform_hrefs=False))
    links = {each.get("rel"): str(each["href"]) for each in item.get("links", ()) if each["href"]}
    base, is_renewed = links.get("self") or str(Path.cwd() / "item"), access_of(item)

    def located(href: str) -> str:
        href = href if is_url(href) or Path(href).is_absolute() else resolve_href(href, base)
        return unsigned(href) if is_renewed == "planetary-computer" else href

    assets = {key: own | {"href": located(own["href"])} for key, own in item["assets"].items()}
    own = [
        {"rel": rel, "href": links[rel].split("?")[0]} for rel in ("self", "root") if rel in links
    ]
    return item | {"assets": assets, "links": own}


def as_source(source: Any) -> Any:
    """Paths stay as they are. STAC items are saved as one file."""
    if isinstance(source, str | os.PathLike):
        return source
    members = _members(source)
    if not members:
        raise InputError("source is empty. If it comes from a search, widen that search.")
    paths = [each for each in members if isinstance(each, str | os.PathLike)]
    others = [each for each in members if not isinstance(each, str | os.PathLike)]
    if odd := [each for each in others if not _is_item(each)]:
        raise InputError(f"source holds a {type(odd[0]).__name__}. Give paths or STAC items.")
    if not others:
        return paths
    try:
        items = {"type": "FeatureCollection", "features": list(map(_standing_alone, others))}
    except (AttributeError, KeyError, TypeError, ValueError) as error:
        raise InputError(f"source holds an item that is not STAC ({error!r}).") from None
    return [*paths, saved(json.dumps(items, default=str), ".json")]
