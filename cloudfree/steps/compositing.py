"""Composite: read a chunk's clear observations, and reduce them by each rule."""

from collections.abc import Iterator
from dataclasses import dataclass
from typing import Any

import numpy as np

from cloudfree.rasters.reader import Request
from cloudfree.rules import Stack
from cloudfree.steps.masking import clear_pixels, make_mask, mask_key
from cloudfree.steps.workspace import Unit, Workspace
from cloudfree.store import Stored, make_key

_VERSION = 1


@dataclass(frozen=True)
class ChunkKeys:
    """Where a chunk's count, and its image for each rule, are kept."""

    count: str
    images: dict[str, str]


def chunk_keys(space: Workspace, unit: Unit) -> ChunkKeys:
    """The keys follow from every file and setting that the pixels depend on."""
    passes = [
        (space.content(each, space.plan.bands), [scene.id for scene in each.scenes])
        for each in space.passes(unit).values()
    ]
    count = make_key("counts", _VERSION, mask_key(space, unit), passes)
    return ChunkKeys(
        count, {r.name: make_key("composites", count, r.identity) for r in space.rules}
    )


def is_stored(space: Workspace, unit: Unit) -> bool:
    """Whether the chunk needs no more work."""
    keys = chunk_keys(space, unit)
    return all(map(space.store.has, keys.images.values())) and bool(space.store.get(keys.count))


def _referee(space: Workspace) -> str | None:
    layers = (layer for mask in space.masks for layer in mask.layers)
    return next(filter(space.sensor.quality_layer, layers), None)


def download_clear(space: Workspace, unit: Unit) -> int:
    """Fetch the bands' blocks that hold a clear pixel. Returns the bytes fetched."""
    mask = make_mask(space, unit)

    def requests() -> Iterator[Request]:
        for place, each in enumerate(space.passes(unit).values()):
            if not mask.record["clear"][place]:
                continue
            clear = clear_pixels(mask, place, unit.window)
            claims = space.reader.claims(each.scenes, unit.window, _referee(space))
            for scene, (owned, _) in zip(each.scenes, claims, strict=True):
                wanted = clear if owned is None else clear & owned
                if wanted.any():
                    yield scene, space.plan.bands, wanted

    return space.reader.download(requests(), unit.window)


def read_stack(space: Workspace, unit: Unit) -> tuple[Stack, dict[str, list[int]]]:
    """The chunk's clear observations, and by scene id: pixels given, and its pass's seen and clear."""
    mask, bands, window = make_mask(space, unit), space.plan.bands, unit.window
    depth = sum(map(bool, mask.record["clear"]))
    values = np.empty((depth, len(bands), *window.shape), np.int16)
    count = np.zeros(window.shape, np.uint16)
    usage, filled = {}, 0
    for place, each in enumerate(space.passes(unit).values()):
        origin = np.zeros(0, np.uint8)
        if mask.record["clear"][place]:
            clear = clear_pixels(mask, place, window)
            _, origin = space.reader.bands(
                each.scenes, bands, window, clear, values[filled], _referee(space)
            )
            count += origin > 0
            filled += 1
        for number, scene in enumerate(each.scenes, start=1):
            given = int(np.count_nonzero(origin == number))
            usage[scene.id] = [given, mask.record["seen"][place], mask.record["clear"][place]]
    return Stack(values.reshape(depth, len(bands), count.size), count.reshape(-1)), usage


def composite(space: Workspace, unit: Unit) -> dict[str, Any]:
    """Store whatever the chunk lacks. Returns its tally: a histogram of counts, and scenes' usage."""
    keys, store = chunk_keys(space, unit), space.store
    rules = [rule for rule in space.rules if not store.has(keys.images[rule.name])]
    if not rules and (counted := store.get(keys.count)):
        return counted.record["tally"]
    stack, usage = read_stack(space, unit)
    for rule in rules:
        image = rule.reduce(stack).reshape(-1, *unit.window.shape)
        store.put(keys.images[rule.name], {}, {"image": image})
    inside, count = space.inside(unit.window), stack.count.reshape(unit.window.shape)
    histogram = np.bincount(stack.count if inside is None else count[inside], minlength=1)
    tally = {"histogram": histogram.tolist(), "usage": usage}
    store.put(keys.count, {"tally": tally}, {"count": count})
    return tally


def load(space: Workspace, unit: Unit, key: str) -> Stored:
    """One of the chunk's objects, made again if it is gone or damaged."""
    while not (stored := space.store.get(key)):
        composite(space, unit)
    return stored
