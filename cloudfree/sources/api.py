"""Searching a STAC API through pystac-client, for the whole list or an error."""

import json
import math
import re
import warnings
from collections.abc import Callable
from dataclasses import replace
from datetime import UTC, datetime, time, timedelta
from functools import partial
from typing import Any, NamedTuple

from pystac import STACError, STACTypeError
from pystac_client import Client, ItemSearch
from pystac_client.stac_api_io import StacApiIO

from cloudfree.errors import InputError, OutageError, SearchError
from cloudfree.geo.crs import METRES_A_DEGREE
from cloudfree.geo.region import split_at_antimeridian
from cloudfree.io import http
from cloudfree.io.access import with_source_query
from cloudfree.io.hosts import EVERY_FAULT, get_host
from cloudfree.io.limits import RunLimits
from cloudfree.io.locations import is_http, redact
from cloudfree.io.text import check_depth
from cloudfree.sensors import Sensor, guess_sensor, sentinel2
from cloudfree.sensors.scene import Scene
from cloudfree.sources.base import Listing, Query
from cloudfree.sources.catalog import MOST_ITEMS, read_root
from cloudfree.sources.choosing import check_query, is_history, meets_query
from cloudfree.sources.items import Json, item_to_scene
from cloudfree.sources.modis import is_sinusoidal, widened_for_tiles
from cloudfree.sources.providers import Provider

#: No catalogue has anything before Landsat 1.
_EARLIEST = datetime(1972, 1, 1, tzinfo=UTC)
_SECOND = timedelta(seconds=1)

_Found = dict[tuple[Any, Any], Json]

# Servers fail on pages that are too large, and do not say that this is why.
_PAGE_SIZES = (100, 40, 10)
_MAY_BE_TOO_LARGE = (0, 400, 408, 413, 422, 500, 502, 504, 524)
#: A provider's search is waited for on these. A 500 may come from one item, and then never pass.
_OUTAGE = tuple(status for status in EVERY_FAULT if status != 500)
_LIMIT_IN_URL = re.compile(r"(?<=[?&]limit=)\d+")

Search = Callable[..., ItemSearch]


class Span(NamedTuple):
    """Both ends are included. None leaves one open."""

    start: datetime | None
    end: datetime | None

    @property
    def text(self) -> str | None:
        ends = (f"{each:%Y-%m-%dT%H:%M:%SZ}" if each else ".." for each in self)
        return "/".join(ends) if any(self) else None


def _pages(search: Any, size: Callable[[], int], others: int) -> tuple[_Found, bool]:
    """Its items, and whether anything shows that they are all. ``others`` are found already."""
    found: _Found = {}
    matched, is_ended = None, True
    for page in search.pages_as_dicts():
        matched = matched or page.get("numberMatched") or page.get("context", {}).get("matched")
        if max(matched or 0, len(found)) + others > MOST_ITEMS:
            raise InputError(
                f"The search matches over {MOST_ITEMS:,} items. Give a smaller region or fewer "
                "days."
            )
        new = {(item.get("collection"), item.get("id")): item for item in page["features"]}
        if new.keys() <= found.keys():
            raise SearchError("The catalogue gave the same page twice, so its list is not whole.")
        found |= new
        # A next link that leads to an empty page ends the list as well as a short page does.
        leads_on = any(link.get("rel") == "next" for link in page.get("links", []))
        is_ended = leads_on or len(page["features"]) < size()
    if len(found) < (matched or 0):
        raise SearchError(f"The catalogue matched {matched} items but gave only {len(found)}.")
    return found, is_ended or bool(matched)


def whole_list(search: Callable[..., Any], span: Span, size: Callable[[], int]) -> list[Json]:
    """``size`` gives the length that the latest page was asked to have.

    After a full last page, each half of the span is asked for anew.
    """
    found: _Found = {}
    spans = [span]
    while spans:
        own = spans.pop()
        items, is_whole = _pages(search(datetime=own.text), size, len(found))
        found |= items
        if is_whole:
            continue
        start, end = own.start or _EARLIEST, own.end or datetime.now(UTC)
        if end - start < 2 * _SECOND:
            raise SearchError(
                f"The catalogue gives a full page for {start:%Y-%m-%d %H:%M:%S}, with no count and "
                "no next page, so its list may not be whole. Give a smaller region."
            )
        middle = start + (end - start) // 2
        spans += [Span(middle, own.end), Span(own.start, middle)]
    return list(found.values())


class _Transport(StacApiIO):
    """Sends pystac-client's requests through our HTTP, which retries and never opens a file.

    A page that fails is asked for again with fewer items, from the same place in the list.
    """

    def __init__(self, provider: Provider | None, limits: RunLimits) -> None:
        super().__init__()
        self._provider, self._limits, self.page_size = provider, limits, _PAGE_SIZES[0]
        #: The request for the first page of the current search.
        self._first: http.Request | None = None

    def read_text(self, source: Any, *args: Any, **kwargs: Any) -> str:
        if isinstance(source, str):  # later pages come as links
            self._first = None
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
        quota = self._provider.quota if self._provider else None
        url = with_source_query(href)
        asked = http.Request(method, url, self._limits, headers or {}, quota=quota, body=body)
        self._first = self._first or asked
        while True:
            request = _limited(asked, self.page_size)
            smaller = [size for size in _PAGE_SIZES if size < self.page_size]
            if self._provider:
                # Its root and its files stay well while its search is down, so they prove nothing.
                waits_on = request.waits_on if smaller else _OUTAGE
                request = replace(request, twin=_limited(self._first, 1), waits_on=waits_on)
            try:
                return _text(request)
            except http.HttpError as error:
                if not smaller or error.status not in _MAY_BE_TOO_LARGE:
                    raise
                self.page_size = smaller[0]
                if "limit" not in (parameters or {}) and not _LIMIT_IN_URL.search(href):
                    raise  # the link hides the size, so the list must begin again


def _limited(request: http.Request, size: int) -> http.Request:
    """The request for at most ``size`` items, if its body or its address states a limit."""
    body = {
        kind: own | {"limit": min(int(own["limit"]), size)} if own and "limit" in own else own
        for kind, own in request.body.items()
    }
    url = _LIMIT_IN_URL.sub(lambda limit: str(min(int(limit[0]), size)), request.url)
    return replace(request, url=url, body=body)


def _text(request: http.Request) -> str:
    text = http.send(request).content.decode()
    check_depth(text, redact(request.url))
    return text


def search_api(query: Query, provider: Provider | None) -> Listing | None:
    """Search a provider, or any address that turns out to be a STAC API."""
    url = provider.url_for(query.sensor) if provider and not is_http(query.source) else query.source
    collections = list(query.collections)
    if within := re.fullmatch(r"(.*)/collections/([^/?]+)(?<!\.json)(?:/items)?/?", url):
        url, collections = within[1], collections or [within[2]]
    if not provider:
        return _search_at(url, collections, query, None)
    _check_bounded(query, provider)
    sensor = _sensor_of(query, collections)
    collections = collections or provider.collections_for(sensor, query.sensor_name)
    get_host(http.host_name(url)).is_provider = True
    try:
        return _search_at(url, collections, query, provider)
    except OutageError as error:
        if others := provider.other_sources(sensor):
            raise OutageError(f"{error} Or try {others}.") from None
        raise


def _sensor_of(query: Query, collections: list[str]) -> Sensor:
    return query.sensor or guess_sensor(collections, []) or sentinel2.L2A


def _search_at(
    url: str, collections: list[str], query: Query, provider: Provider | None
) -> Listing | None:
    root = read_root(url, query.store.limits)
    if not any(link.get("rel") == "search" for link in root.get("links", [])):
        return None
    transport = _Transport(provider, query.store.limits)
    # pystac would follow the link to the root, which is not needed and may well be broken.
    root["links"] = [link for link in root["links"] if link.get("rel") != "root"]
    try:
        # pystac-client warns of what a server does not declare; every filter is applied again.
        with warnings.catch_warnings(action="ignore"):
            client = Client.from_dict(root, href=url, migrate=False)
            client.add_conforms_to("ITEM_SEARCH")
            collections = collections or _choose_collections(url, query)
            link = client.get_search_link()
            address = link.absolute_href if link else f"{url.split('?')[0].rstrip('/')}/search"
            search = partial(ItemSearch, address, client=client, stac_io=transport)
            return _search(search, transport, url, collections, query, provider)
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
    pixels = query.region.area * math.cos(latitude) * (METRES_A_DEGREE / metres) ** 2
    query.check_size(pixels * ((query.end - query.start).days + 1) / sensor.revisit)


def _choose_collections(url: str, query: Query) -> list[str]:
    names: list[str] = []
    following: str | None = f"{url.split('?')[0].rstrip('/')}/collections"
    while following and len(names) < MOST_ITEMS:
        page = json.loads(
            _text(http.Request("GET", with_source_query(following), query.store.limits))
        )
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


def _search(
    search: Search,
    transport: _Transport,
    url: str,
    collections: list[str],
    query: Query,
    provider: Provider | None,
) -> Listing:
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
    items = [item for box in boxes for item in _items_in(search, transport, collections, box, span)]
    check_query(items, query)
    listing, access = Listing(), provider.name if provider else "public"
    for item in (each for each in items if meets_query(each, query)):
        found = item_to_scene(item, _base(item, url), query, access)
        # A fault in an item outside the job's days is not the job's.
        if isinstance(found, Scene) or not is_history(item, query):
            listing.add(found)
    too_early = _too_early(provider, _sensor_of(query, collections), query, listing)
    own = [at for at, each in enumerate(listing.scenes) if query.covers(each.time.date())]
    if not listing.skipped and not own:
        why = too_early or _why_empty(search, collections, boxes, query)
        raise InputError(f"No scene was found: {why}.")
    for at in own if too_early else ():
        scene = listing.scenes[at]
        listing.scenes[at] = scene.model_copy(update={"notes": (*scene.notes, f"{too_early}.")})
    return listing


def _too_early(provider: Provider | None, sensor: Sensor, query: Query, listing: Listing) -> str:
    """What to say if the job begins before the provider's archive does."""
    year = provider.first_years.get(sensor.name) if provider else None
    if not (provider and year and query.start and query.start.year < year):
        return ""
    if any(scene.time.year < year for scene in listing.scenes):  # it has been extended since
        return ""
    return (
        f"{provider.name} has {sensor.name} only from {year} on. For earlier dates, use "
        f"{provider.other_sources(sensor)}"
    )


def _items_in(
    search: Search, transport: _Transport, collections: list[str], box: Any, span: Span
) -> list[Json]:
    while True:
        size = transport.page_size
        in_box = partial(search, collections=collections, bbox=box, limit=size)
        try:
            return whole_list(in_box, span, lambda: transport.page_size)
        except (http.HttpError, SearchError):
            # A server that numbers its pages repeats items when they shrink, and must begin again.
            if transport.page_size == size:
                raise


def _base(item: Json, url: str) -> str:
    own = (link.get("href", "") for link in item.get("links", []) if link.get("rel") == "self")
    return next(filter(is_http, own), url)


def _why_empty(search: Search, collections: list[str], boxes: list[Any], query: Query) -> str:
    def has(box: Any) -> bool:
        return any(search(collections=collections, bbox=box, limit=1, max_items=1).items_as_dicts())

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
