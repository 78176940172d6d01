"""The pictures of a composite's report, which its artifacts show too."""

from collections.abc import Mapping, Sequence
from typing import Any

import numpy as np

from cloudfree.accuracy.findings import Figure, Picture
from cloudfree.products import legends, pictures
from cloudfree.products.quicklooks import quicklook
from cloudfree.report.chart import series_charts
from cloudfree.report.swipe import swipe, swiped_period
from cloudfree.sensors.units import NO_DAYS
from cloudfree.steps.compositing import Composites
from cloudfree.steps.observations import Observations
from cloudfree.store import Stored, make_key

_VERSION = 2
# Together these keep a report under 10 MB, however large the job.
_PIXEL_BUDGET = 3 * 1024**2
_MOST_PRODUCTS = 72
#: Pixels: twice the width of a picture in a series' grid, for a sharp screen.
_SMALL = 320
#: What each kind of map tells.
NOTES = {
    "count": "How many passes saw each pixel free of cloud. Under three, a value is less certain.",
    "dates": "All bands of a pixel come from one pass, so borders between dates may show.",
    "error": "How far an estimate is likely to be from what a clear pass would have seen.",
    "days": "An estimate is the less certain, the further it is in time from an observation.",
}


def longest_side(pictures_shown: int) -> int:
    """In pixels, for each of so many pictures."""
    return min(pictures.LONGEST_SIDE, int((_PIXEL_BUDGET / max(pictures_shown, 1)) ** 0.5))


def _maps(stored: Stored, product: Mapping[str, Any]) -> dict[str, Figure]:
    maps = {"count": Figure("Clear observations", stored.array("count"), legends.COUNT_LEGEND)}
    if "provenance" in product:
        days = stored.array("provenance")[0]
        maps["dates"] = Figure("The date that each pixel is from", days, legends.date_legend(days))
    if "error" in product:
        error, days = stored.array("error")[0], stored.array("days")[0].astype(np.int32)
        days[days == NO_DAYS] = -1
        maps["error"] = Figure("Standard error, in the worst band", error, legends.ERROR_LEGEND)
        maps["days"] = Figure("Days to the nearest clear observation", days, legends.DAYS_LEGEND)
    return maps


def product_pictures(
    composites: Composites, product: Mapping[str, Any], longest: int
) -> dict[str, Picture]:
    """A product's ``quicklook``, and then its maps by kind unless the store has lost them."""
    store, source = composites.store, product["thumbnails"]
    key = make_key("thumbnails", _VERSION, source, product["stretch"], longest)
    if drawn := store.get(key):
        return {kind: Picture(*each) for kind, *each in drawn.record["pictures"]}
    uri = pictures.data_uri(quicklook(composites, product), "WEBP", longest)
    found = {"quicklook": Picture("The composite", uri, ())}
    if stored := store.get(source):
        found |= {kind: each.drawn(longest) for kind, each in _maps(stored, product).items()}
        store.put(key, {"pictures": [(kind, *each) for kind, each in found.items()]})
    return found


def illustrations(
    observations: Observations, composites: Composites, products: Sequence[Mapping[str, Any]]
) -> dict[str, Any]:
    """The swipe, and a section for each rule. They can be drawn while the figures are measured."""
    plan, rules = composites.plan, [each.name for each in composites.rules]
    periods, first = len(products) // len(rules), swiped_period(plan)
    step = -(-periods // max(_MOST_PRODUCTS // len(rules), 1))
    longest = longest_side(len(products) // step)
    longest = min(longest, _SMALL) if periods > 1 else longest
    sections = []
    for rule in rules:
        own = [each for each in products if each["rule"] == rule]
        sections.append(
            {
                "rule": rule,
                "periods": periods,
                "stretch": own[0]["stretch"].described(),
                "charts": series_charts(plan, own) if periods > 1 else [],
                "shown": [
                    (each, product_pictures(composites, each, longest)) for each in own[::step]
                ],
            }
        )
    pair = {} if first is None else swipe(observations, composites, first, products[0]["stretch"])
    return {"swipe": pair, "sections": sections}
