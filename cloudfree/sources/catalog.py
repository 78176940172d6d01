"""Static STAC: a catalogue, collection, item or item collection, in files or on a server."""

import json
from collections.abc import Sequence
from contextlib import suppress
from pathlib import Path

from cloudfree.errors import InputError, LoginError, ReadError, SearchError
from cloudfree.io.hosts import CONNECTIONS
from cloudfree.io.http import HttpError
from cloudfree.io.limits import RunLimits
from cloudfree.io.locations import file_name, is_url, redact
from cloudfree.io.providers import access_for, get_access
from cloudfree.io.text import check_depth, decode, read_text
from cloudfree.sensors.scene import Skipped
from cloudfree.sources.base import Listing, Query
from cloudfree.sources.choosing import check_query, meets_query
from cloudfree.sources.files import holds_scenes
from cloudfree.sources.items import Json, item_to_scene, resolve_href
from cloudfree.sources.providers import access_of

MOST_ITEMS = 100_000
#: Catalogues go down by path, row, year, month and day at the most, and few have 1,000 branches.
MOST_LEVELS, MOST_BRANCHES = 10, 20_000


def read_document(location: str, limits: RunLimits, access: str = "public") -> Json:
    """Read one STAC file. Raises ``ReadError`` if it is missing or is not a JSON object."""
    name = redact(location)
    try:
        if is_url(location):
            text = decode(get_access(access).read(location, limits), name)
        else:
            text = read_text(location, "STAC file")
        check_depth(text, name)
        document = json.loads(text)
    except LoginError:
        raise
    except InputError as error:
        raise ReadError(str(error).rstrip(".")) from None
    except ValueError as error:
        raise ReadError(f"{name} is not valid JSON ({error})") from None
    if not isinstance(document, dict):
        raise ReadError(f"{name} is not STAC")
    return document


def read_root(source: str, limits: RunLimits, access: str = "public") -> Json:
    """Read the document that ``--source`` names."""
    try:
        return read_document(source, limits.at_first_contact(), access)
    except HttpError as error:
        if 400 <= error.status < 500 and error.status != 429:
            raise InputError(f"Cannot open the source {error}. Check the address.") from None
        raise SearchError(f"Cannot open the source {error}.") from None
    except ReadError as error:
        raise InputError(f"Cannot open the source: {error}. Check --source.") from None


def _root_of(source: str, limits: RunLimits, access: str) -> tuple[str, Json]:
    if not is_url(source) and Path(source).is_dir():
        source = str(Path(source, "catalog.json"))
    root = read_root(source, limits, access)
    if (
        root.get("type") not in ("Catalog", "Collection", "Feature", "FeatureCollection")
        and "stac_version" not in root
    ):
        raise InputError(f"{redact(source)} is not a STAC catalogue, collection or item.")
    return source, root


def static_catalog(query: Query) -> Listing | None:
    """Walk a static catalogue. An unreadable item is skipped, but a branch fails the search."""
    source = query.source
    if not is_url(source) and not is_local_catalog(source):
        return None
    access, limits = access_for(source), query.store.limits
    roots = dict(_root_of(each, limits, access) for each in query.sources)

    def follow(link: tuple[str, str]) -> Json | Skipped:
        relation, location = link
        try:
            return read_document(location, limits, access)
        except ReadError as error:
            if relation != "item":
                raise SearchError(f"Part of the catalogue cannot be read: {error}.") from None
            return Skipped(id=file_name(location), reason=f"its STAC item cannot be read: {error}")

    items, listing, seen = [], Listing(), set(roots)
    level: list[tuple[str, Json | Skipped]] = list(roots.items())
    depth = branches = 0
    while level:
        links = []
        for location, document in level:
            if isinstance(document, Skipped):
                listing.add(document)
                continue
            for item in (
                [document]
                if "assets" in document and "properties" in document
                else document.get("features", [])
            ):
                items.append((item, location))
            for link in _onward_links(document, location):
                if link[1] not in seen:
                    seen.add(link[1])
                    links.append(link)
        depth, branches = depth + 1, branches + sum(link[0] == "child" for link in links)
        _check_size(source, depth if links else 0, branches, len(items) + len(links))
        found = limits.map(follow, links, CONNECTIONS if is_url(source) else 1)
        level = list(zip((link[1] for link in links), found, strict=True))
    for item, location in _meeting(_chosen(items, query.collections), query):
        # Only the user's own file can say that it holds a provider's items.
        own = access if is_url(location) else access_of(item) or access
        listing.add(item_to_scene(item, location, query, own))
    return listing


def is_local_catalog(source: str) -> bool:
    """Whether a path is a STAC file, or a folder that one stands for."""
    return source.lower().endswith((".json", ".geojson")) or _is_catalogued(Path(source))


def _is_catalogued(folder: Path) -> bool:
    """Whether its catalog.json stands for a folder. One that a run left among scenes does not."""
    if not (folder / "catalog.json").is_file():
        return False
    with suppress(ReadError):
        if (
            read_document(str(folder / "catalog.json"), RunLimits.outside_a_run()).get("id")
            == "cloudfree"
        ):
            return not holds_scenes(folder)
    return True


def _check_size(source: str, depth: int, branches: int, items: int) -> None:
    limits = {
        "levels": (depth, MOST_LEVELS),
        "branches": (branches, MOST_BRANCHES),
        "items": (items, MOST_ITEMS),
    }
    for what, (count, most) in limits.items():
        if count > most:
            raise InputError(
                f"The catalogue {redact(source)} has over {most:,} {what}, which is the limit. Its "
                "links may never end. Give one of its branches as --source."
            )


def _chosen(items: list[tuple[Json, str]], collections: Sequence[str]) -> list[tuple[Json, str]]:
    """The items of ``--collection``. In a run's own catalogue, each rule counts as a collection."""
    rules = [(item.get("properties") or {}).get("cloudfree:rule") for item, _ in items]
    names = [rule or item.get("collection") for rule, (item, _) in zip(rules, items, strict=True)]
    kept = [at for at, name in enumerate(names) if not collections or name in collections]
    if items and (not kept or len({rules[at] for at in kept}) > 1):
        known = ", ".join(sorted(set(map(str, names))))
        raise InputError(f"The catalogue holds {known}. Choose one of them with --collection.")
    return [items[at] for at in kept]


def _meeting(items: list[tuple[Json, str]], query: Query) -> list[tuple[Json, str]]:
    check_query([item for item, _ in items], query)
    return [(item, location) for item, location in items if meets_query(item, query)]


def _onward_links(document: Json, location: str) -> list[tuple[str, str]]:
    try:
        return [
            (link["rel"], resolve_href(link["href"], location))
            for link in document.get("links", [])
            if link.get("rel") in ("child", "item")
        ]
    except (AttributeError, KeyError, ValueError) as error:
        raise InputError(f"{redact(location)} has a link that cannot be used: {error}.") from None
