"""A series' charts: each band's median over the region, period by period."""

import math
from collections.abc import Mapping, Sequence
from itertools import cycle, pairwise
from typing import Any

from cloudfree.plan import Plan
from cloudfree.products.stretch import is_reflectance
from cloudfree.text.dates import period_in_words

_OWN_COLOURS = {"red": "#d62728", "green": "#2ca02c", "blue": "#1f77b4", "nir": "#7b3294"}
_COLOURS = ("#1b7837", "#e08214", "#8c510a", "#17becf", "#e377c2", "#555555", "#bcbd22")
_MOST_CHARTS, _MOST_DATES = 4, 3


def _ticks(low: float, high: float) -> list[float]:
    """Round values that enclose both."""
    span = (high - low) or abs(high) or 1
    power = 10 ** math.floor(math.log10(span / 4))
    step = next(each * power for each in (1, 2, 5, 10) if each * power >= span / 4)
    first = math.floor(low / step)
    return [n * step for n in range(first, max(math.ceil(high / step), first + 1) + 1)]


def _chart(
    title: str, bands: Sequence[str], products: Sequence[Mapping[str, Any]], xs: Sequence[float]
) -> dict[str, Any] | None:
    medians = {
        band: {
            n: own[band][1][50]
            for n, each in enumerate(products)
            if band in (own := each["percentiles"])
        }
        for band in bands
    }
    if not (every := [value for own in medians.values() for value in own.values()]):
        return None
    ticks, spare = _ticks(min(every), max(every)), cycle(_COLOURS)

    def down(value: float) -> float:
        return round(100 * (ticks[-1] - value) / (ticks[-1] - ticks[0]), 2)

    lines = [
        {
            "band": band,
            "colour": _OWN_COLOURS.get(band) or next(spare),
            "points": [
                (xs[n], down(v), f"{products[n]['period']}: {v:.4g}") for n, v in own.items()
            ],
            # A period with no value breaks the line.
            "pieces": [
                (xs[a], down(own[a]), xs[b], down(own[b])) for a, b in pairwise(own) if b == a + 1
            ],
        }
        for band, own in medians.items()
    ]
    return {
        "title": title,
        "lines": lines,
        "ticks": [(down(each), f"{each:.4g}") for each in ticks],
    }


def series_charts(plan: Plan, products: Sequence[Mapping[str, Any]]) -> list[dict[str, Any]]:
    """For one rule's products. Reflectances share a chart. Places are percent from the top left."""
    periods = {each.label: each for each in plan.periods if each.published}
    spans = [periods[each["period"]] for each in products]
    days = [each.start.toordinal() + each.end.toordinal() for each in spans]
    xs = [round(100 * (day - min(days)) / max(max(days) - min(days), 1), 2) for day in days]
    named = dict.fromkeys(round(n * (len(xs) - 1) / (_MOST_DATES - 1)) for n in range(_MOST_DATES))
    dates = [(xs[n], period_in_words(spans[n].label).partition(" to ")[0]) for n in named]
    groups = {"Reflectance": list(filter(is_reflectance, plan.bands))}
    groups |= {band: [band] for band in plan.bands if not is_reflectance(band)}
    charts = (_chart(title, bands, products, xs) for title, bands in groups.items())
    return [each | {"dates": dates} for each in charts if each][:_MOST_CHARTS]
