"""A part of the region on a cloudy day, beside the same part of the composite."""

import math
from collections.abc import Iterator
from contextlib import suppress
from functools import lru_cache
from typing import Any

import numpy as np

from cloudfree.accuracy.sample import stored_sample
from cloudfree.errors import SceneError
from cloudfree.geo.grid import Window
from cloudfree.plan import Plan
from cloudfree.products.pictures import data_uri
from cloudfree.products.stretch import Stretch
from cloudfree.steps.compositing import Composites
from cloudfree.steps.masking import Masks
from cloudfree.steps.observations import Observations
from cloudfree.steps.results import output_bands
from cloudfree.steps.tiling import Subset, Tiling
from cloudfree.store import Stored, make_key
from cloudfree.version import __version__

_CHUNKS_TRIED = 6
_BEST_CLEAR = 0.55
_LONGEST = 768
#: A part of this size lies within one block, which its clear pixels have had fetched already.
_REMOTE_SIDE = 256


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
