"""A part of the region on a cloudy day, beside the same part of the composite."""

import math
import threading
from collections.abc import Collection, Iterator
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
from cloudfree.steps.keys import image_keys
from cloudfree.steps.masking import clear_pixels, make_mask
from cloudfree.steps.results import output_bands
from cloudfree.steps.stacking import read_pass
from cloudfree.store import make_key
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


def _tried(chunks: list[Subset]) -> list[Subset]:
    return chunks[:: -(-len(chunks) // _CHUNKS_TRIED)]


def _choices(workspace: Workspace, chunk: Subset) -> Iterator[tuple[float, Subset, int]]:
    """For each pass that has a clear pixel: how ill it suits, the chunk, and its place there."""
    record, area = make_mask(workspace, chunk).record, math.prod(chunk.window.shape)
    for place, (seen, clear) in enumerate(zip(record["seen"], record["clear"], strict=True)):
        if clear:
            yield abs(clear / seen - _BEST_CLEAR) + 1 - seen / area, chunk, place


class SwipeChoice:
    """The chunk and pass that are ahead so far, whose blocks the store should keep for the end."""

    def __init__(self, workspace: Workspace) -> None:
        period, self._lock = swiped_period(workspace.plan), threading.Lock()
        self._tried = [] if period is None else _tried(_large_chunks(workspace, period))
        self._best: tuple[float, Subset, int] | None = None

    def consider(self, workspace: Workspace, chunk: Subset) -> None:
        if chunk in self._tried and workspace.masking.masks and workspace.passes.is_remote:
            numbers = list(workspace.passes.touching(chunk))
            found = [(ill, chunk, numbers[place]) for ill, _, place in _choices(workspace, chunk)]
            with self._lock:
                self._best = min(filter(None, (self._best, *found)), default=None)

    def shows(self, passes: Collection[int], windows: Collection[Window]) -> bool:
        best = self._best
        return bool(best and best[2] in passes and best[1].window in windows)


def _half_cloudy(workspace: Workspace, period: int) -> tuple[Subset, int, Window] | None:
    chunks = _large_chunks(workspace, period)
    if not workspace.masking.masks:
        sample, chunk = stored_sample(workspace, period), chunks[len(chunks) // 2]
        shares = dict(zip(sample.numbers, sample.looks_clear.mean(axis=1), strict=True))
        numbers = [number for number in shares if number in workspace.passes.touching(chunk)]
        return (
            (chunk, min(numbers, key=lambda n: abs(shares[n] - _BEST_CLEAR)), chunk.window)
            if numbers
            else None
        )
    choices = [each for chunk in _tried(chunks) for each in _choices(workspace, chunk)]
    if not choices:
        return None
    _, chunk, place = min(choices)
    window = chunk.window
    if workspace.passes.is_remote:
        clear = clear_pixels(make_mask(workspace, chunk), place, window)
        parts = {part: clear[part.within(window)].sum() for part in window.squares(_REMOTE_SIDE)}
        window = min(
            (part for part in parts if parts[part]),
            key=lambda part: abs(parts[part] / _REMOTE_SIDE**2 - _BEST_CLEAR),
        )
    return chunk, list(workspace.passes.touching(chunk))[place], window


def _pair(workspace: Workspace, period: int) -> tuple[dict[str, Any], dict[str, np.ndarray]]:
    if not (chosen := _half_cloudy(workspace, period)):
        return {}, {}
    (chunk, number, window), rule = chosen, workspace.rules[0]
    each, inside = workspace.passes.touching(chunk)[number], workspace.clip.inside_or_all(window)
    planes = np.empty((len(workspace.plan.planes), inside.size), np.int16)
    read_pass(workspace, each, Subset(period, window), inside, planes)
    made = rule_chunk(workspace, period, rule.name, chunk.window).array("image")
    sides = {
        "before": output_bands(workspace.plan, rule, planes).reshape(-1, *window.shape),
        "after": made[:, *window.within(chunk.window)],
    }
    step = -(-max(window.shape) // _LONGEST)
    record = {"date": each.time.date().isoformat(), "shape": window.shape}
    return record, {name: side[:, ::step, ::step].copy() for name, side in sides.items()}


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
