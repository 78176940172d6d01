"""Composite: reduce a chunk's clear observations by each rule, and store the results."""

from dataclasses import dataclass
from functools import lru_cache
from typing import Any

import numpy as np

from cloudfree.indices import INDICES
from cloudfree.rules import Rule
from cloudfree.steps.filling import Filling, fill, fill_identity
from cloudfree.steps.masking import make_mask, mask_key
from cloudfree.steps.reducing import Reduction, reduce_chunk
from cloudfree.steps.stacking import clear_shares, lateness, stopping_rule
from cloudfree.steps.workspace import Unit, Workspace
from cloudfree.store import Stored, make_key

_VERSION = 1

#: The values of a product's flags layer. 0 is a pixel that its rule made.
FLAGS = {"nearest": 1, "least-cloudy": 2, "water": 3}


@dataclass(frozen=True)
class ChunkKeys:
    """Where a chunk's count, its sample for assessment, and its image for each rule are kept."""

    count: str
    sample: str
    images: dict[str, str]


def _rule_identity(space: Workspace, unit: Unit, rule: Rule) -> Any:
    numbers = space.passes(unit)
    shares = clear_shares(space, unit.period) if rule.uses_clear_share else None
    return (
        rule.identity,
        shares and sorted(range(len(numbers)), key=lambda at: -shares[list(numbers)[at]]),
        rule.reach and [lateness(space, unit.period, number) for number in numbers],
    )


@lru_cache(maxsize=1024)
def chunk_keys(space: Workspace, unit: Unit) -> ChunkKeys:
    """The keys follow from every file and setting that the pixels depend on."""
    job, plan, stops = space.job, space.plan, stopping_rule(space)
    count = make_key(
        "counts",
        (_VERSION, mask_key(space, unit), job.water, job.one_a_day, fill_identity(space, unit)),
        [space.described(each) for each in space.passes(unit).values()],
        stops and _rule_identity(space, unit, stops),
    )
    output = (plan.bands, plan.spectral, space.planes)
    images = {
        r.name: make_key("composites", count, output, _rule_identity(space, unit, r))
        for r in space.rules
    }
    return ChunkKeys(count, make_key("probes", count, space.planes, space.probes), images)


def image_keys(space: Workspace, period: int, rule: Rule) -> list[str]:
    """Identifies a rule's whole image."""
    return [chunk_keys(space, unit).images[rule.name] for unit in space.units(period)]


def is_stored(space: Workspace, unit: Unit) -> bool:
    """Whether the chunk needs no more work."""
    keys = chunk_keys(space, unit)
    return all(map(space.store.has, (keys.sample, *keys.images.values()))) and bool(
        space.store.get(keys.count)
    )


def output_bands(space: Workspace, rule: Rule, values: np.ndarray) -> np.ndarray:
    """int16 (output band, pixel) from a rule's (plane, pixel)."""
    reduced = space.plan.reads if rule.spectral_only else space.planes
    if tuple(reduced) == space.plan.bands and len(values) == len(reduced):
        return values
    return np.stack(
        [
            values[reduced.index(name)] if name in reduced else INDICES[name].of(values, reduced)
            for name in space.plan.bands
        ]
    )


def _layers(
    space: Workspace, unit: Unit, rule: Rule, chunk: Reduction, filling: Filling | None
) -> tuple[dict[str, Any], dict[str, np.ndarray]]:
    """A rule's record and arrays for the chunk, each array (band, rows, columns)."""
    reduced = chunk.products[rule.name]
    values, flags = reduced["values"], np.zeros(chunk.count.size, np.uint8)
    source = reduced.get("source", np.full(flags.size, -1, np.int16))
    scenes = chunk.scenes if "source" in reduced else []
    if filling:
        filled = filling.source >= 0
        values[:, filled], flags[filled] = filling.values[:, filled], FLAGS[space.job.fill]
        source[filled] = filling.source[filled] + len(scenes)
        scenes = scenes + filling.scenes
    if chunk.water:
        water, replacement = chunk.water
        values[:, water], flags[water], source[water] = replacement[:, water], FLAGS["water"], -1
    arrays = reduced | {"image": output_bands(space, rule, values)}
    del arrays["values"]
    if space.has_flags:
        arrays["flags"] = flags
    shape = (-1, *unit.window.shape)
    return {"scenes": scenes}, {name: each.reshape(shape) for name, each in arrays.items()}


def _tally(
    space: Workspace, unit: Unit, chunk: Reduction, filling: Filling | None
) -> dict[str, Any]:
    """A histogram of counts, and by scene id: pixels given, and its pass's seen and clear."""
    mask, inside = make_mask(space, unit).record, space.inside(unit.window)
    usage = {
        scene.id: [chunk.given[scene.id], mask["seen"][place], mask["clear"][place]]
        for place, each in enumerate(space.passes(unit).values())
        for scene in each.scenes
    }
    filled = 0
    if filling:
        pixels = np.bincount(filling.source[filling.source >= 0], minlength=len(filling.scenes))
        filled = int(pixels.sum())
        for name, given in zip(filling.scenes, pixels.tolist(), strict=True):
            usage.setdefault(name, [0, 0, 0])[0] += given
    count = chunk.count if inside is None else chunk.count[inside.reshape(-1)]
    return {"histogram": np.bincount(count, minlength=1).tolist(), "usage": usage, "filled": filled}


def composite(space: Workspace, unit: Unit) -> dict[str, Any]:
    """Store whatever the chunk lacks, and return its tally."""
    keys, store = chunk_keys(space, unit), space.store
    rules = [rule for rule in space.rules if not store.has(keys.images[rule.name])]
    if not rules and store.has(keys.sample) and (counted := store.get(keys.count)):
        return counted.record["tally"]
    chunk, filling = reduce_chunk(space, unit, rules), None
    count = chunk.count.reshape(unit.window.shape)
    if space.job.fill != "none":
        filling = fill(space, unit, (count == 0) & space.inside_or_all(unit.window))
    for rule in rules:
        store.put(keys.images[rule.name], *_layers(space, unit, rule, chunk, filling))
    passes = [space.plan.passes[number] for number in chunk.numbers]
    named = [(each.time.isoformat(), each.scenes[0].platform) for each in passes]
    store.put(keys.sample, {"passes": named}, chunk.sample)
    tally = _tally(space, unit, chunk, filling)
    store.put(keys.count, {"tally": tally}, {"count": count[None]})
    return tally


def load(space: Workspace, unit: Unit, key: str) -> Stored:
    """One of the chunk's objects, made again if it is gone or damaged."""
    while not (stored := space.store.get(key)):
        composite(space, unit)
    return stored
