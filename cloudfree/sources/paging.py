"""Getting the whole of a search's list, from a catalogue that may cut it short without a word."""

from collections.abc import Callable
from datetime import UTC, datetime, timedelta
from typing import Any, NamedTuple

from cloudfree.errors import InputError, SearchError
from cloudfree.sources.catalog import MOST_ITEMS
from cloudfree.sources.items import Json

#: No catalogue has anything before Landsat 1.
_EARLIEST = datetime(1972, 1, 1, tzinfo=UTC)
_SECOND = timedelta(seconds=1)

_Found = dict[tuple[Any, Any], Json]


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
