"""Classify: each mask's evidence for a tile, stored pass by pass."""

from collections.abc import Sequence

import numpy as np

from cloudfree.masks import Mask, Tile
from cloudfree.steps.workspace import Unit, Workspace
from cloudfree.store import make_key


def _reading(mask: Mask, tile: Unit) -> Unit:
    """The tile with the surroundings that the mask looks at."""
    return Unit(tile.period, tile.window.grown(mask.halo).aligned(mask.align))


def evidence_keys(space: Workspace, mask: Mask, tile: Unit) -> dict[int, str]:
    """By pass number, where the mask's evidence for the tile is kept."""
    passes = space.passes(_reading(mask, tile))
    contents = {number: space.content(each, mask.layers) for number, each in passes.items()}
    history = (
        [(passes[n].time, each) for n, each in contents.items()] if mask.uses_history else None
    )
    shared = make_key(
        "evidence", space.plan.lattice.model_dump(), tile.window, mask.identity, history
    )
    return {number: make_key("evidence", shared, content) for number, content in contents.items()}


def _missing(space: Workspace, mask: Mask, tile: Unit) -> list[int]:
    return [n for n, key in evidence_keys(space, mask, tile).items() if not space.store.has(key)]


def download_for_masks(space: Workspace, tile: Unit) -> int:
    """Fetch what the masks need for the passes not yet classified. Returns the bytes fetched."""
    fetched = 0
    for mask in space.masks:
        reading, missing = _reading(mask, tile), _missing(space, mask, tile)
        passes = space.passes(reading)
        wanted = passes if missing and mask.uses_history else missing
        requests = [(scene, mask.layers, None) for n in wanted for scene in passes[n].scenes]
        fetched += space.reader.download(requests, reading.window)
    return fetched


def classify(space: Workspace, tile: Unit) -> int:
    """Store the evidence that is missing. Returns how many passes were classified."""
    return sum(
        len(_classify(space, mask, tile, _missing(space, mask, tile))) for mask in space.masks
    )


def _classify(space: Workspace, mask: Mask, tile: Unit, numbers: Sequence[int]) -> list[str]:
    reading, keys = _reading(mask, tile), evidence_keys(space, mask, tile)
    passes = space.passes(reading)
    view = Tile(space.reader, reading.window, list(passes.values()), space.metres)
    places = [list(passes).index(number) for number in numbers]
    if numbers:
        for number, evidence in zip(numbers, mask.classify(view, places), strict=True):
            own = evidence[..., *tile.window.within(reading.window)]
            space.store.put(keys[number], {}, {"evidence": own})
    return [keys[number] for number in numbers]


def load_evidence(space: Workspace, mask: Mask, tile: Unit, number: int, key: str) -> np.ndarray:
    """uint8 ([k,] rows, columns): one pass's evidence on the tile."""
    while not (stored := space.store.get(key)):
        _classify(space, mask, tile, [number])
    return stored.array("evidence")
