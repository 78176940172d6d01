"""A part of the region on a cloudy day, beside the same part of the composite."""

import numpy as np

from cloudfree.accuracy.probes import stored_probe
from cloudfree.errors import SceneError
from cloudfree.grid import Window
from cloudfree.products.pictures import colour_picture, data_uri
from cloudfree.products.publishing import rule_chunk
from cloudfree.steps import Unit, Workspace
from cloudfree.steps.compositing import image_keys, output_bands
from cloudfree.steps.masking import clear_pixels, make_mask
from cloudfree.steps.stacking import read_pass
from cloudfree.store import make_key
from cloudfree.version import __version__

_CHUNKS_TRIED = 6
_BEST_CLEAR = 0.55
_LONGEST = 768
#: A part of this size lies within one block, which its clear pixels have had fetched already.
_REMOTE_SIDE = 256


def _half_cloudy(space: Workspace, period: int) -> tuple[Unit, int, Window] | None:
    units = sorted(space.units(period), key=lambda unit: -min(unit.window.shape))
    units = [unit for unit in units if 2 * min(unit.window.shape) >= min(units[0].window.shape)]
    if not space.masks:
        probe, unit = stored_probe(space, period), units[len(units) // 2]
        shares = dict(zip(probe.numbers, probe.looks_clear.mean(axis=1), strict=True))
        numbers = [number for number in shares if number in space.passes(unit)]
        return (
            (unit, min(numbers, key=lambda n: abs(shares[n] - _BEST_CLEAR)), unit.window)
            if numbers
            else None
        )
    choices = []
    for unit in units[:: -(-len(units) // _CHUNKS_TRIED)]:
        record, area = make_mask(space, unit).record, unit.window.shape[0] * unit.window.shape[1]
        for place, (seen, clear) in enumerate(zip(record["seen"], record["clear"], strict=True)):
            if clear:
                choices.append((abs(clear / seen - _BEST_CLEAR) + 1 - seen / area, unit, place))
    if not choices:
        return None
    _, unit, place = min(choices)
    window = unit.window
    if space.is_remote:
        clear = clear_pixels(make_mask(space, unit), place, window)
        parts = {part: clear[part.within(window)].sum() for part in window.tiles(_REMOTE_SIDE)}
        window = min(
            (part for part in parts if parts[part]),
            key=lambda part: abs(parts[part] / _REMOTE_SIDE**2 - _BEST_CLEAR),
        )
    return unit, list(space.passes(unit))[place], window


def _pair(space: Workspace, period: int) -> dict[str, str]:
    if not (chosen := _half_cloudy(space, period)):
        return {}
    (unit, number, window), rule = chosen, space.rules[0]
    each, inside = space.passes(unit)[number], space.inside_or_all(window)
    planes = np.empty((len(space.planes), inside.size), np.int16)
    read_pass(space, each, Unit(period, window), inside, planes)
    made = rule_chunk(space, period, rule.name, unit.window).array("image")
    sides = {
        "before": output_bands(space, rule, planes).reshape(-1, *window.shape),
        "after": made[:, *window.within(unit.window)],
    }
    step = -(-max(window.shape) // _LONGEST)
    return {"date": each.time.date().isoformat()} | {
        name: data_uri(colour_picture(side[:, ::step, ::step], space.plan.bands), "WEBP", _LONGEST)
        for name, side in sides.items()
    }


def swipe(space: Workspace, period: int) -> dict[str, str]:
    """A ``date``, and ``before`` and ``after`` as data URIs. Empty if there is no such pair."""
    key = make_key("thumbnails", __version__, "pair", image_keys(space, period, space.rules[0]))
    try:
        return (space.store.get(key) or space.store.put(key, _pair(space, period))).record
    except SceneError:  # the composite did not need these pixels, and must not fail for them
        return {}
