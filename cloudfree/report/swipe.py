"""A part of the region on a cloudy day, beside the same part of the composite."""

import numpy as np

from cloudfree.accuracy.sample import stored_sample
from cloudfree.errors import SceneError
from cloudfree.geo.grid import Window
from cloudfree.products.pictures import colour_picture, data_uri
from cloudfree.products.publishing import rule_chunk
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


def _half_cloudy(workspace: Workspace, period: int) -> tuple[Subset, int, Window] | None:
    chunks = sorted(workspace.tiling.chunks(period), key=lambda chunk: -min(chunk.window.shape))
    chunks = [
        chunk for chunk in chunks if 2 * min(chunk.window.shape) >= min(chunks[0].window.shape)
    ]
    if not workspace.masking.masks:
        sample, chunk = stored_sample(workspace, period), chunks[len(chunks) // 2]
        shares = dict(zip(sample.numbers, sample.looks_clear.mean(axis=1), strict=True))
        numbers = [number for number in shares if number in workspace.passes.touching(chunk)]
        return (
            (chunk, min(numbers, key=lambda n: abs(shares[n] - _BEST_CLEAR)), chunk.window)
            if numbers
            else None
        )
    choices = []
    for chunk in chunks[:: -(-len(chunks) // _CHUNKS_TRIED)]:
        record = make_mask(workspace, chunk).record
        area = chunk.window.shape[0] * chunk.window.shape[1]
        for place, (seen, clear) in enumerate(zip(record["seen"], record["clear"], strict=True)):
            if clear:
                choices.append((abs(clear / seen - _BEST_CLEAR) + 1 - seen / area, chunk, place))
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


def _pair(workspace: Workspace, period: int) -> dict[str, str]:
    if not (chosen := _half_cloudy(workspace, period)):
        return {}
    (chunk, number, window), rule = chosen, workspace.rules[0]
    each, inside = workspace.passes.touching(chunk)[number], workspace.clip.inside_or_all(window)
    planes = np.empty((len(workspace.plan.planes), inside.size), np.int16)
    read_pass(workspace, each, Subset(period, window), inside, planes)
    made = rule_chunk(workspace, period, rule.name, chunk.window).array("image")
    sides = {
        "before": output_bands(workspace.plan, rule, planes).reshape(-1, *window.shape),
        "after": made[:, *window.within(chunk.window)],
    }
    step, bands = -(-max(window.shape) // _LONGEST), workspace.plan.bands
    return {"date": each.time.date().isoformat()} | {
        name: data_uri(colour_picture(side[:, ::step, ::step], bands), "WEBP", _LONGEST)
        for name, side in sides.items()
    }


def swipe(workspace: Workspace, period: int) -> dict[str, str]:
    """A ``date``, and ``before`` and ``after`` as data URIs. Empty if there is no such pair."""
    store, images = workspace.store, image_keys(workspace, period, workspace.rules[0])
    key = make_key("thumbnails", __version__, "pair", images)
    try:
        return (store.get(key) or store.put(key, _pair(workspace, period))).record
    except SceneError:  # the composite did not need these pixels, and must not fail for them
        return {}
