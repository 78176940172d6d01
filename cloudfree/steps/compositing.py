"""Composite: reduce a chunk's clear observations by each rule, and store the results."""

from dataclasses import dataclass
from functools import lru_cache
from typing import Any

import numpy as np

from cloudfree.plan import Plan
from cloudfree.rules import Rule
from cloudfree.sensors.indices import INDICES
from cloudfree.steps.filling import Filling, fill, fill_identity
from cloudfree.steps.masking import make_mask, mask_key
from cloudfree.steps.reducing import Reduction, reduce_chunk
from cloudfree.steps.stacking import clear_shares, stopping_rule
from cloudfree.steps.tiling import Subset
from cloudfree.steps.workspace import Workspace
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


def _rule_identity(workspace: Workspace, chunk: Subset, rule: Rule) -> Any:
    numbers = workspace.passes.touching(chunk)
    shares = clear_shares(workspace, chunk.period) if rule.uses_clear_share else None
    return (
        rule.identity,
        shares and sorted(range(len(numbers)), key=lambda at: -shares[list(numbers)[at]]),
        rule.reach and [workspace.plan.target_offset(chunk.period, number) for number in numbers],
    )


@lru_cache(maxsize=1024)
def chunk_keys(workspace: Workspace, chunk: Subset) -> ChunkKeys:
    """The keys follow from every file and setting that the pixels depend on."""
    plan, passes = workspace.plan, workspace.passes
    stops = stopping_rule(plan, workspace.rules)
    mask, filling = mask_key(workspace, chunk), fill_identity(workspace, chunk)
    count = make_key(
        "counts",
        (_VERSION, mask, plan.job.water, plan.job.one_a_day, filling),
        [passes.identity(each) for each in passes.touching(chunk).values()],
        stops and _rule_identity(workspace, chunk, stops),
    )
    output = (plan.bands, plan.spectral, plan.planes)
    images = {
        rule.name: make_key("composites", count, output, _rule_identity(workspace, chunk, rule))
        for rule in workspace.rules
    }
    # "probes" is what format 1 of the store calls the assessment's samples.
    sample = make_key("probes", count, plan.planes, workspace.sample.identity)
    return ChunkKeys(count, sample, images)


def image_keys(workspace: Workspace, period: int, rule: Rule) -> list[str]:
    """Identifies a rule's whole image."""
    return [
        chunk_keys(workspace, chunk).images[rule.name] for chunk in workspace.tiling.chunks(period)
    ]


def is_stored(workspace: Workspace, chunk: Subset) -> bool:
    """Whether the chunk needs no more work."""
    keys, store = chunk_keys(workspace, chunk), workspace.store
    return all(map(store.has, (keys.sample, *keys.images.values()))) and bool(store.get(keys.count))


def output_bands(plan: Plan, rule: Rule, values: np.ndarray) -> np.ndarray:
    """int16 (output band, pixel) from a rule's (plane, pixel)."""
    reduced = plan.reads if rule.spectral_only else plan.planes
    if tuple(reduced) == plan.bands and len(values) == len(reduced):
        return values
    return np.stack(
        [
            values[reduced.index(name)] if name in reduced else INDICES[name].of(values, reduced)
            for name in plan.bands
        ]
    )


def _layers(
    plan: Plan, chunk: Subset, rule: Rule, reduction: Reduction, filling: Filling | None
) -> tuple[dict[str, Any], dict[str, np.ndarray]]:
    """A rule's record and arrays for the chunk, each array (band, rows, columns)."""
    reduced = reduction.products[rule.name]
    values, flags = reduced["values"], np.zeros(reduction.count.size, np.uint8)
    source = reduced.get("source", np.full(flags.size, -1, np.int16))
    scenes = reduction.scenes if "source" in reduced else []
    if filling:
        filled = filling.source >= 0
        values[:, filled], flags[filled] = filling.values[:, filled], FLAGS[plan.job.fill]
        source[filled] = filling.source[filled] + len(scenes)
        scenes = scenes + filling.scenes
    if reduction.water:
        water, replacement = reduction.water
        values[:, water], flags[water], source[water] = replacement[:, water], FLAGS["water"], -1
    arrays = reduced | {"image": output_bands(plan, rule, values)}
    del arrays["values"]
    if plan.has_flags:
        arrays["flags"] = flags
    shape = (-1, *chunk.window.shape)
    return {"scenes": scenes}, {name: each.reshape(shape) for name, each in arrays.items()}


def _tally(
    workspace: Workspace, chunk: Subset, reduction: Reduction, filling: Filling | None
) -> dict[str, Any]:
    """A histogram of counts, and by scene id: pixels given, and its pass's seen and clear."""
    mask, inside = make_mask(workspace, chunk).record, workspace.clip.inside(chunk.window)
    usage = {
        scene.id: [reduction.given[scene.id], mask["seen"][place], mask["clear"][place]]
        for place, each in enumerate(workspace.passes.touching(chunk).values())
        for scene in each.scenes
    }
    filled = 0
    if filling:
        pixels = np.bincount(filling.source[filling.source >= 0], minlength=len(filling.scenes))
        filled = int(pixels.sum())
        for name, given in zip(filling.scenes, pixels.tolist(), strict=True):
            usage.setdefault(name, [0, 0, 0])[0] += given
    count = reduction.count if inside is None else reduction.count[inside.reshape(-1)]
    return {"histogram": np.bincount(count, minlength=1).tolist(), "usage": usage, "filled": filled}


def composite(workspace: Workspace, chunk: Subset) -> dict[str, Any]:
    """Store whatever the chunk lacks, and return its tally."""
    keys, store = chunk_keys(workspace, chunk), workspace.store
    rules = [rule for rule in workspace.rules if not store.has(keys.images[rule.name])]
    if not rules and store.has(keys.sample) and (counted := store.get(keys.count)):
        return counted.record["tally"]
    reduction, filling = reduce_chunk(workspace, chunk, rules), None
    count = reduction.count.reshape(chunk.window.shape)
    if workspace.plan.job.fill != "none":
        filling = fill(workspace, chunk, (count == 0) & workspace.clip.inside_or_all(chunk.window))
    for rule in rules:
        record, arrays = _layers(workspace.plan, chunk, rule, reduction, filling)
        store.put(keys.images[rule.name], record, arrays)
    passes = [workspace.plan.passes[number] for number in reduction.numbers]
    named = [(each.time.isoformat(), each.scenes[0].platform) for each in passes]
    store.put(keys.sample, {"passes": named}, reduction.sample)
    tally = _tally(workspace, chunk, reduction, filling)
    store.put(keys.count, {"tally": tally}, {"count": count[None]})
    return tally


def load(workspace: Workspace, chunk: Subset, key: str) -> Stored:
    """One of the chunk's objects, made again if it is gone or damaged."""
    while not (stored := workspace.store.get(key)):
        composite(workspace, chunk)
    return stored
