"""A part of the region on a cloudy day, beside the same part of the composite."""

import numpy as np

from cloudfree.accuracy.probes import stored_probe
from cloudfree.errors import SceneError
from cloudfree.grid import Window
from cloudfree.products.publishing import rule_chunk
from cloudfree.steps import Unit, Workspace
from cloudfree.steps.compositing import chunk_keys, output_bands
from cloudfree.steps.masking import clear_pixels, make_mask
from cloudfree.steps.stacking import read_pass
from cloudfree.store import Stored, make_key

_CHUNKS_TRIED = 6
_BEST_CLEAR = 0.55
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


def swipe(space: Workspace, period: int) -> Stored:
    """int16 ``before`` and ``after``, with the ``date`` in the record, which is None if there is no pair."""
    rule = space.rules[0]
    key = make_key(
        "thumbnails",
        "swipe",
        [chunk_keys(space, unit).images[rule.name] for unit in space.units(period)],
    )
    if stored := space.store.get(key):
        return stored
    if not (chosen := _half_cloudy(space, period)):
        return space.store.put(key, {"date": None})
    unit, number, window = chosen
    each, planes = (
        space.passes(unit)[number],
        np.empty((len(space.planes), window.shape[0] * window.shape[1]), np.int16),
    )
    try:
        read_pass(space, each, Unit(period, window), space.inside_or_all(window), planes)
    except SceneError:  # the composite did not need these pixels, and must not fail for them
        return Stored({"date": None}, memoryview(b""))
    before = output_bands(space, rule, planes).reshape(-1, *window.shape)
    after = rule_chunk(space, period, rule.name, unit.window).array("image")[
        :, *window.within(unit.window)
    ]
    step = -(-max(window.shape) // 768)
    return space.store.put(
        key,
        {"date": each.time.date().isoformat()},
        {"before": before[:, ::step, ::step], "after": after[:, ::step, ::step]},
    )
