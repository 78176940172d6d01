"""Searching a STAC API through pystac-client, for the whole list or an error."""

import json
import math
import re
import warnings
from dataclasses import replace
from datetime import UTC, datetime, time
from functools import partial
from typing import Any

from pystac import STACError, STACTypeError
from pystac_client import Client
from pystac_client.stac_api_io import StacApiIO

from cloudfree.errors import InputError, SearchError
from cloudfree.geo.region import split_at_antimeridian
from cloudfree.hosts.host import Quota
from cloudfree.remote import http
from cloudfree.remote.access import with_source_query
from cloudfree.sensors import guess_sensor, sentinel2
from cloudfree.sensors.scene import Scene
from cloudfree.sources.base import Listing, Query
from cloudfree.sources.catalog import MOST_ITEMS, read_root
from cloudfree.sources.choosing import check_query, is_history, meets_query
from cloudfree.sources.items import Json, item_to_scene
from cloudfree.sources.modis_tiles import is_sinusoidal, widened_for_tiles
from cloudfree.sources.paging import Span, whole_list
from cloudfree.sources.providers import Provider
from cloudfree.text.limits import check_depth
from cloudfree.text.locations import is_http, redact

# Servers fail on pages that are too large, and do not say that this is why.
_PAGE_SIZES = (100, 40, 10)


class _Transport(StacApiIO):
    """Sends pystac-client's requests through our HTTP, which retries and never opens a file."""

    quota: Quota | None = None

    def read_text(self, source: Any, *args: Any, **kwargs: Any) -> str:
        if isinstance(source, str):
            return self.request(source, *args, **kwargs)
        return super().read_text(source, *args, **kwargs)

    def request(
        self,
        href: str,
        method: str | None = None,
        headers: dict[str, str] | None = None,
        parameters: dict[str, Any] | None = None,
    ) -> str:
        method = (method or "GET").upper()
        body: dict[str, Any] = {"params" if method == "GET" else "json": parameters}
        url = with_source_query(href)
        request = http.Request(method, url, headers or {}, quota=self.quota, body=body)
        text = http.send(request).content.decode()
        check_depth(text, redact(href))
        return text


def search_api(query: Query, provider: Provider | None) -> Listing | None:
    """Search a provider, or any address that turns out to be a STAC API."""
    url = provider.url_for(query.sensor) if provider and not is_http(query.source) else query.source
    collections = list(query.collections)
    if within := re.fullmatch(r"(.*)/collections/([^/?]+)(?<!\.json)(?:/items)?/?", url):
        url, collections = within[1], collections or [within[2]]
    if provider:
        _check_bounded(query, provider)
        sensor = query.sensor or sentinel2.L2A
        collections = collections or provider.collections_for(sensor, query.sensor_name)
    root = read_root(url)
    if not any(link.get("rel") == "search" for link in root.get("links", [])):
        return None
    transport = _Transport()
    transport.quota = provider.quota if provider else None
    # pystac would follow the link to the root, which is not needed and may well be broken.
    root["links"] = [link for link in root["links"] if link.get("rel") != "root"]
    try:
        # pystac-client warns of what a server does not declare; every filter is applied again.
        with warnings.catch_warnings(action="ignore"):
            client = Client.from_dict(root, href=url, migrate=False)
            client._stac_io = transport
            client.add_conforms_to("ITEM_SEARCH")
            collections = collections or _choose_collections(transport, url, query)
            return _search(client, url, collections, query, provider.name if provider else "public")
    except http.HttpError as error:
        if error.is_refusal:
            raise InputError(
                "The catalogue refused the search of "
                f"{', '.join(collections) or 'its collections'}: "
                f"{error}. Check --source and --collection."
            ) from None
        raise SearchError(f"The search did not finish, so nothing was made: {error}.") from None
    except (ValueError, KeyError, STACError, STACTypeError) as error:
        raise SearchError(f"{redact(url)} gave an answer that is not STAC ({error}).") from None


def _check_bounded(query: Query, provider: Provider) -> None:
    sensor = query.sensor or sentinel2.L2A
    if query.region is None or not query.start or not query.end:
        raise InputError(
            f"Searching {provider.name} needs --bbox or --region, and --start and --end. --tile or "
            "--like gives a region too. For files of your own, give --source."
        )
    latitude = math.radians(query.region.centroid.y)
    metres = max(sensor.metres, query.resolution or 0)
    pixels = query.region.area * math.cos(latitude) * (111_320 / metres) ** 2
    query.check_size(pixels * ((query.end - query.start).days + 1) / sensor.revisit)


def _choose_collections(transport: _Transport, url: str, query: Query) -> list[str]:
    names: list[str] = []
    following: str | None = f"{url.split('?')[0].rstrip('/')}/collections"
    while following and len(names) < MOST_ITEMS:
        page = json.loads(transport.request(following))
        new = [each["id"] for each in page["collections"] if each["id"] not in names]
        names += new
        links = page.get("links", []) if new else []
        following = next((link["href"] for link in links if link["rel"] == "next"), None)
    sensor = query.sensor or sentinel2.L2A
    chosen = [name for name in names if guess_sensor([name], []) is sensor]
    if not chosen and len(names) != 1:
        raise InputError(
            f"Cannot tell which collection of {redact(url)} holds {sensor.name}. "
            f"Give --collection; it has: {', '.join(sorted(names)[:40]) or 'none'}."
        )
    return chosen or names


def _search(client: Client, url: str, collections: list[str], query: Query, access: str) -> Listing:
    # A pass may begin before midnight and end after it.
    wide = replace(query, history=max(query.history, 1)).with_history()
    span = Span(
        datetime.combine(wide.start, time.min, UTC) if wide.start else None,
        datetime.combine(wide.end, time.max, UTC) if wide.end else None,
    )
    # Servers misread a box that crosses the antimeridian, so each side is searched apart.
    sides = [None] if query.region is None else split_at_antimeridian(query.region)
    boxes = [side and side.bounds for side in sides]
    if is_sinusoidal(query.sensor or guess_sensor(collections, [])):
        boxes = [box and widened_for_tiles(box) for box in boxes]
    items = [item for box in boxes for item in _items_in(client, collections, box, span)]
    check_query(items, query)
    listing = Listing()
    for item in (each for each in items if meets_query(each, query)):
        found = item_to_scene(item, _base(item, url), query, access)
        # A fault in an item outside the job's days is not the job's.
        if isinstance(found, Scene) or not is_history(item, query):
            listing.add(found)
    if not listing.skipped and not any(query.covers(each.time.date()) for each in listing.scenes):
        raise InputError(f"No scene was found: {_why_empty(client, collections, boxes, query)}.")
    return listing


def _items_in(client: Client, collections: list[str], box: Any, span: Span) -> list[Json]:
    def in_pages(size: int) -> list[Json]:
        search = partial(client.search, collections=collections, bbox=box, limit=size)
        return whole_list(search, span, size)

    for size in _PAGE_SIZES[:-1]:
        try:
            return in_pages(size)
        except http.HttpError as error:
            if error.status not in (400, 413, 422, 500, 502, 504):
                raise
    return in_pages(_PAGE_SIZES[-1])


def _base(item: Json, url: str) -> str:
    own = (link.get("href", "") for link in item.get("links", []) if link.get("rel") == "self")
    return next(filter(is_http, own), url)


def _why_empty(client: Client, collections: list[str], boxes: list[Any], query: Query) -> str:
    def has(box: Any) -> bool:
        search = client.search(collections=collections, bbox=box, limit=1, max_items=1)
        return any(search.items_as_dicts())

    names = ", ".join(collections)
    if any(map(has, boxes)):
        return (
            f"{names} covers the region, but not from --start {query.start or '(any)'} to "
            f"--end {query.end or '(any)'}. Widen the dates"
        )
    if has(None):
        return (
            f"{names} has nothing in {query.region_flag} on any date. "
            "Check that longitude comes before latitude"
        )
    return f"the collection {names} is empty or does not exist. Check --collection and --sensor"
