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
from cloudfree.products.exporting import rule_chunk
from cloudfree.products.pictures import data_uri
from cloudfree.products.stretch import Stretch
from cloudfree.steps import Subset, Workspace
from cloudfree.steps.keys import image_keys, own_keys
from cloudfree.steps.masking import clear_pixels, make_mask
from cloudfree.steps.results import output_bands
from cloudfree.steps.stacking import read_pass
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


def _large_chunks(workspace: Workspace, period: int) -> list[Subset]:
    chunks = sorted(workspace.tiling.chunks(period), key=lambda chunk: -min(chunk.window.shape))
    return [each for each in chunks if 2 * min(each.window.shape) >= min(chunks[0].window.shape)]


@lru_cache(maxsize=4)
def _tried(workspace: Workspace, period: int) -> list[Subset]:
    chunks = _large_chunks(workspace, period)
    return chunks[:: -(-len(chunks) // _CHUNKS_TRIED)]


def _choices(workspace: Workspace, chunk: Subset) -> Iterator[tuple[float, Subset, int]]:
    """For each pass that has a clear pixel: how ill it suits, the chunk, and its number."""
    record, area = make_mask(workspace, chunk).record, math.prod(chunk.window.shape)
    numbers = workspace.passes.touching(chunk)
    for number, seen, clear in zip(numbers, record["seen"], record["clear"], strict=True):
        if clear:
            yield abs(clear / seen - _BEST_CLEAR) + 1 - seen / area, chunk, number


def _half_cloudy(workspace: Workspace, period: int) -> tuple[Subset, int] | None:
    """A chunk, and the number of a pass there."""
    if not workspace.masking.masks:
        chunks = _large_chunks(workspace, period)
        sample, chunk = stored_sample(workspace, period), chunks[len(chunks) // 2]
        shares = dict(zip(sample.numbers, sample.looks_clear.mean(axis=1), strict=True))
        numbers = [number for number in shares if number in workspace.passes.touching(chunk)]
        return (
            (chunk, min(numbers, key=lambda n: abs(shares[n] - _BEST_CLEAR))) if numbers else None
        )
    choices = [each for chunk in _tried(workspace, period) for each in _choices(workspace, chunk)]
    return min(choices)[1:] if choices else None


def _part_shown(workspace: Workspace, chunk: Subset, number: int) -> Window:
    if not (workspace.masking.masks and workspace.passes.is_remote):
        return chunk.window
    place, window = list(workspace.passes.touching(chunk)).index(number), chunk.window
    clear = clear_pixels(make_mask(workspace, chunk), place, window)
    parts = {part: clear[part.within(window)].sum() for part in window.squares(_REMOTE_SIDE)}
    return min(
        (part for part in parts if parts[part]),
        key=lambda part: abs(parts[part] / _REMOTE_SIDE**2 - _BEST_CLEAR),
    )


def _cloudy_side(workspace: Workspace, chunk: Subset, number: int) -> Stored:
    """Every ``step``th pixel of a ``window`` of the pass, in the output's bands."""
    rule, each = workspace.rules[0], workspace.passes.touching(chunk)[number]
    key = make_key(
        "thumbnails", __version__, own_keys(workspace, chunk).images[rule.name], each.name
    )
    if stored := workspace.store.get(key):
        return stored
    window = _part_shown(workspace, chunk, number)
    inside, step = workspace.clip.inside_or_all(window), -(-max(window.shape) // _LONGEST)
    planes = np.empty((len(workspace.plan.planes), inside.size), np.int16)
    read_pass(workspace, each, Subset(chunk.period, window), inside, planes)
    bands = output_bands(workspace.plan, rule, planes).reshape(-1, *window.shape)
    record = {"date": each.time.date().isoformat(), "window": window, "step": step}
    return workspace.store.put(key, record, {"bands": bands[:, ::step, ::step]})


def keep_pass(workspace: Workspace, chunk: Subset) -> None:
    """If the report may show this chunk, store its cloudy side while its blocks are at hand."""
    is_shown = workspace.masking.masks and chunk.period == swiped_period(workspace.plan)
    if is_shown and chunk in _tried(workspace, chunk.period):
        with suppress(SceneError):
            for _, _, number in sorted(_choices(workspace, chunk))[:1]:
                _cloudy_side(workspace, chunk, number)


def _pair(workspace: Workspace, period: int) -> tuple[dict[str, Any], dict[str, np.ndarray]]:
    if not (chosen := _half_cloudy(workspace, period)):
        return {}, {}
    cloudy, whole = _cloudy_side(workspace, *chosen), chosen[0].window
    window, step = Window(*cloudy.record["window"]), cloudy.record["step"]
    made = rule_chunk(workspace, period, workspace.rules[0].name, whole).array("image")
    after = made[:, *window.within(whole)][:, ::step, ::step]
    record = {"date": cloudy.record["date"], "shape": window.shape}
    return record, {"before": cloudy.array("bands"), "after": after}


def swipe(workspace: Workspace, period: int, stretch: Stretch) -> dict[str, Any]:
    """A ``date``, a ``shape``, and ``before`` and ``after`` as data URIs, or else nothing."""
    store, images = workspace.store, image_keys(workspace, period, workspace.rules[0])
    key = make_key("thumbnails", __version__, "sides", images)
    try:
        stored = store.get(key) or store.put(key, *_pair(workspace, period))
    except SceneError:  # the composite did not need these pixels, and must not fail for them
        return {}
    if "date" not in stored.record:
        return {}
    sides = {n: stretch.shown(stored.array(n), workspace.plan.bands) for n in ("before", "after")}
    uris = {name: data_uri(stretch.picture(each), "WEBP", _LONGEST) for name, each in sides.items()}
    return {"date": stored.record["date"], "shape": stored.record["shape"], **uris}
