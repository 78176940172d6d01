"""The pictures of a composite's report, which its artifacts show too: charts, a swipe and maps."""

import math
from collections.abc import Iterator, Mapping, Sequence
from contextlib import suppress
from functools import lru_cache
from itertools import cycle, pairwise
from typing import Any

import numpy as np

from cloudfree.accuracy.sample import stored_sample
from cloudfree.errors import SceneError
from cloudfree.geo.grid import Window
from cloudfree.io.dates import period_in_words
from cloudfree.io.store import Stored, make_key
from cloudfree.outputs import pictures
from cloudfree.outputs.findings import Figure, Picture
from cloudfree.outputs.pictures import data_uri
from cloudfree.outputs.quicklooks import quicklook
from cloudfree.outputs.stretch import Stretch, is_reflectance
from cloudfree.sensors.units import NO_DAYS
from cloudfree.steps.compositing import Composites
from cloudfree.steps.masking import Masks
from cloudfree.steps.observations import Observations
from cloudfree.steps.plan import Plan
from cloudfree.steps.results import output_bands
from cloudfree.steps.tiling import Subset, Tiling
from cloudfree.version import __version__

_OWN_COLOURS = {"red": "#d62728", "green": "#2ca02c", "blue": "#1f77b4", "nir": "#7b3294"}
_COLOURS = ("#1b7837", "#e08214", "#8c510a", "#17becf", "#e377c2", "#555555", "#bcbd22")
_MOST_CHARTS, _MOST_DATES = 4, 3

_CHUNKS_TRIED = 6
_BEST_CLEAR = 0.55
_LONGEST = 768
#: A part of this size lies within one block, which its clear pixels have had fetched already.
_REMOTE_SIDE = 256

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


def swiped_period(plan: Plan) -> int | None:
    """The first that has a pass."""
    return next((number for number in plan.made if plan.periods[number].passes), None)


def _large_chunks(tiling: Tiling, period: int) -> list[Subset]:
    chunks = sorted(tiling.chunks(period), key=lambda chunk: -min(chunk.window.shape))
    return [each for each in chunks if 2 * min(each.window.shape) >= min(chunks[0].window.shape)]


@lru_cache(maxsize=4)
def _tried(tiling: Tiling, period: int) -> list[Subset]:
    chunks = _large_chunks(tiling, period)
    return chunks[:: -(-len(chunks) // _CHUNKS_TRIED)]


def _choices(masks: Masks, chunk: Subset) -> Iterator[tuple[float, Subset, int]]:
    """For each pass that has a clear pixel: how ill it suits, the chunk, and its number."""
    area = math.prod(chunk.window.shape)
    for number, (seen, clear) in masks.pixel_counts(chunk).items():
        if clear:
            yield abs(clear / seen - _BEST_CLEAR) + 1 - seen / area, chunk, number


def _half_cloudy(masks: Masks, composites: Composites, period: int) -> tuple[Subset, int] | None:
    """A chunk, and the number of a pass there."""
    if not masks.used:
        chunks = _large_chunks(masks.tiling, period)
        sample, chunk = stored_sample(composites, period), chunks[len(chunks) // 2]
        shares = dict(zip(sample.numbers, sample.looks_clear.mean(axis=1), strict=True))
        numbers = [number for number in shares if number in composites.passes.touching(chunk)]
        return (
            (chunk, min(numbers, key=lambda n: abs(shares[n] - _BEST_CLEAR))) if numbers else None
        )
    choices = [each for chunk in _tried(masks.tiling, period) for each in _choices(masks, chunk)]
    return min(choices)[1:] if choices else None


def _part_shown(masks: Masks, chunk: Subset, number: int) -> Window:
    if not (masks.used and masks.passes.is_remote):
        return chunk.window
    clear, window = masks.clear(chunk, number), chunk.window
    parts = {part: clear[part.within(window)].sum() for part in window.squares(_REMOTE_SIDE)}
    return min(
        (part for part in parts if parts[part]),
        key=lambda part: abs(parts[part] / _REMOTE_SIDE**2 - _BEST_CLEAR),
    )


def _cloudy_side(
    observations: Observations, composites: Composites, chunk: Subset, number: int
) -> Stored:
    """Every ``step``th pixel of a ``window`` of the pass, in the output's bands."""
    rule, each = composites.rules[0], composites.passes.touching(chunk)[number]
    key = make_key(
        "thumbnails", __version__, composites.own_keys(chunk).images[rule.name], each.name
    )
    if stored := composites.store.get(key):
        return stored
    window = _part_shown(observations.masks, chunk, number)
    inside, step = composites.tiling.clip.inside_or_all(window), -(-max(window.shape) // _LONGEST)
    planes = np.empty((len(composites.plan.planes), inside.size), np.int16)
    observations.read(each, Subset(chunk.period, window), inside, planes)
    bands = output_bands(composites.plan, rule, planes).reshape(-1, *window.shape)
    record = {"date": each.time.date().isoformat(), "window": window, "step": step}
    return composites.store.put(key, record, {"bands": bands[:, ::step, ::step]})


def keep_pass(observations: Observations, composites: Composites, chunk: Subset) -> None:
    """If the report may show this chunk, store its cloudy side while its blocks are at hand."""
    masks = observations.masks
    is_shown = masks.used and chunk.period == swiped_period(composites.plan)
    if is_shown and chunk in _tried(masks.tiling, chunk.period):
        with suppress(SceneError):
            for _, _, number in sorted(_choices(masks, chunk))[:1]:
                _cloudy_side(observations, composites, chunk, number)


def _pair(
    observations: Observations, composites: Composites, period: int
) -> tuple[dict[str, Any], dict[str, np.ndarray]]:
    if not (chosen := _half_cloudy(observations.masks, composites, period)):
        return {}, {}
    cloudy, whole = _cloudy_side(observations, composites, *chosen), chosen[0].window
    window, step = Window(*cloudy.record["window"]), cloudy.record["step"]
    made = composites.image(period, composites.rules[0].name, whole).array("image")
    after = made[:, *window.within(whole)][:, ::step, ::step]
    record = {"date": cloudy.record["date"], "shape": window.shape}
    return record, {"before": cloudy.array("bands"), "after": after}


def swipe(
    observations: Observations, composites: Composites, period: int, stretch: Stretch
) -> dict[str, Any]:
    """A ``date``, a ``shape``, and ``before`` and ``after`` as data URIs, or else nothing."""
    store, images = composites.store, composites.image_keys(period, composites.rules[0])
    key = make_key("thumbnails", __version__, "sides", images)
    try:
        stored = store.get(key) or store.put(key, *_pair(observations, composites, period))
    except SceneError:  # the composite did not need these pixels, and must not fail for them
        return {}
    if "date" not in stored.record:
        return {}
    sides = {n: stretch.shown(stored.array(n), composites.plan.bands) for n in ("before", "after")}
    uris = {name: data_uri(stretch.picture(each), "WEBP", _LONGEST) for name, each in sides.items()}
    return {"date": stored.record["date"], "shape": stored.record["shape"], **uris}


def longest_side(pictures_shown: int) -> int:
    """In pixels, for each of so many pictures."""
    return min(pictures.LONGEST_SIDE, int((_PIXEL_BUDGET / max(pictures_shown, 1)) ** 0.5))


def _maps(stored: Stored, product: Mapping[str, Any]) -> dict[str, Figure]:
    maps = {"count": Figure("Clear observations", stored.array("count"), pictures.COUNT_LEGEND)}
    if "provenance" in product:
        days = stored.array("provenance")[0]
        maps["dates"] = Figure("The date that each pixel is from", days, pictures.date_legend(days))
    if "error" in product:
        error, days = stored.array("error")[0], stored.array("days")[0].astype(np.int32)
        days[days == NO_DAYS] = -1
        maps["error"] = Figure("Standard error, in the worst band", error, pictures.ERROR_LEGEND)
        maps["days"] = Figure("Days to the nearest clear observation", days, pictures.DAYS_LEGEND)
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
