"""Classify: each mask's evidence for a tile, stored pass by pass."""

from collections.abc import Sequence
from functools import lru_cache
from typing import Any

import numpy as np

from cloudfree.geo.grid import Window
from cloudfree.masks import Mask, Tile
from cloudfree.masks.quality import LayerMask
from cloudfree.plan import Plan
from cloudfree.steps.passes import PassIndex
from cloudfree.steps.stack_storage import release_memory
from cloudfree.steps.tiling import Batch, Subset, Tiling
from cloudfree.steps.workspace import Workspace
from cloudfree.store import Stored, make_key

_VERSION = 2
_FIT_TILES = 4


def _with_halo(plan: Plan, mask: Mask, tile: Subset) -> Subset:
    """The tile with the surroundings that the mask looks at."""
    around = tile.window.grown(mask.halo).overlap(plan.covered) or tile.window
    return Subset(tile.period, around.aligned(mask.cell * mask.align))


@lru_cache(maxsize=64)
def fit_tiles(tiling: Tiling, passes: PassIndex, period: int) -> list[Subset]:
    """The tiles that a mask learns from: a few, spread over the region."""
    tiles = [tile for tile in tiling.tiles(period) if passes.touching(tile)]
    largest = max((min(tile.window.shape) for tile in tiles), default=0)
    tiles = [tile for tile in tiles if 2 * min(tile.window.shape) >= largest]
    # The golden ratio spreads them over both rows and columns, whatever the region's width.
    places = {int((n * 0.618034 + 0.3) % 1 * len(tiles)) for n in range(_FIT_TILES)}
    return tiles if len(tiles) <= _FIT_TILES else [tiles[place] for place in sorted(places)]


def _base(tiling: Tiling, mask: Mask, tile: Subset) -> tuple[Mask, Subset]:
    """The mask that reads the scenes on behalf of this one, and the tile on which it does so.

    Many passes make the tiles small. The base keeps a larger one, so as to decode a block once.
    """
    return (mask.base, tiling.base_tile(tile)) if mask.base else (mask, tile)


def _history(workspace: Workspace, mask: Mask, tile: Subset) -> Any:
    keys = evidence_keys(workspace, *_base(workspace.tiling, mask, tile))
    numbers = workspace.passes.touching(_with_halo(workspace.plan, mask, tile))
    return tile.window, [(workspace.plan.passes[n].time, keys[n]) for n in numbers]


@lru_cache(maxsize=256)
def _fit_key(workspace: Workspace, mask: Mask, period: int) -> str:
    tiles = fit_tiles(workspace.tiling, workspace.passes, period)
    return make_key("fits", mask.identity, [_history(workspace, mask, tile) for tile in tiles])


@lru_cache(maxsize=1024)
def evidence_keys(workspace: Workspace, mask: Mask, tile: Subset) -> dict[int, str]:
    """By pass number, where the mask's evidence for the tile is kept."""
    reading = _with_halo(workspace.plan, mask, tile)
    shared = make_key(
        "evidence",
        _VERSION,
        (workspace.plan.grid.model_dump(), tile.window, reading.window, mask.cell, mask.identity),
        round(workspace.plan.coarsening, 3),
        mask.base and _history(workspace, mask, tile),
        mask.learns and _fit_key(workspace, mask, tile.period),
    )
    return {
        number: make_key("evidence", shared, each.time, workspace.passes.content(each, mask.layers))
        for number, each in workspace.passes.touching(reading).items()
    }


def _missing(workspace: Workspace, mask: Mask, tile: Subset) -> list[int]:
    keys = evidence_keys(workspace, mask, tile)
    return [number for number, key in keys.items() if not workspace.store.has(key)]


def _open_tile(workspace: Workspace, mask: Mask, tile: Subset, fitted: Any = None) -> Tile:
    reading = _with_halo(workspace.plan, mask, tile)
    passes = workspace.passes.touching(reading)

    def history() -> np.ndarray:
        base, whole = _base(workspace.tiling, mask, tile)
        parts = (load_evidence(workspace, base, whole, number, tile.window)[0] for number in passes)
        return np.stack([np.ascontiguousarray(each) for each in parts])

    return Tile(workspace.reader, reading.window, list(passes.values()), history, fitted)


def download_for_masks(workspace: Workspace, tiles: Batch) -> int:
    """Fetch what the masks need for the passes not yet classified. Returns the bytes fetched."""
    unfinished = dict.fromkeys(
        _base(workspace.tiling, mask, tile)
        for tile in tiles
        for mask in workspace.masking.classifiers
        if _missing(workspace, mask, tile)
    )
    return sum(_download(workspace, mask, tile) for mask, tile in unfinished)


def _download(workspace: Workspace, mask: Mask, tile: Subset) -> int:
    opened, numbers = _open_tile(workspace, mask, tile), list(evidence_keys(workspace, mask, tile))
    places = [numbers.index(number) for number in _missing(workspace, mask, tile)]
    remote, fetched = workspace.passes.is_remote, 0
    # A second round lets a mask see its quality layer before it asks for bands.
    for round_ in (0, 1) if remote else (0,):
        requests = (
            (scene, mask.downloads(opened, place, round_) if remote else mask.layers, None)
            for place in places
            for scene in opened.passes[place].scenes
        )
        fetched += workspace.reader.download(requests, opened.window)
    return fetched


def reduce_to_cells(workspace: Workspace, tile: Subset) -> None:
    """Store the per-pass evidence that the history masks read."""
    whole = workspace.tiling.base_tile(tile)
    for base in filter(None, (mask.base for mask in workspace.masking.classifiers)):
        _classify(workspace, base, whole, _missing(workspace, base, whole))


def fitted(workspace: Workspace, mask: Mask, period: int) -> Any:
    """What the mask has learned from the period, fitting it first if the store lacks that."""
    key = _fit_key(workspace, mask, period)
    with workspace.store.lock(key):
        stored = workspace.store.get(key)
        tiles = fit_tiles(workspace.tiling, workspace.passes, period)
        opened = [_open_tile(workspace, mask, tile) for tile in tiles]
        return (stored or workspace.store.put(key, {"fit": mask.fit(opened)})).record["fit"]


def classify(workspace: Workspace, tile: Subset) -> int:
    """Store the evidence that is missing. Returns how many passes were classified."""
    missing = {mask: _missing(workspace, mask, tile) for mask in workspace.masking.classifiers}
    for mask, numbers in missing.items():
        _classify(workspace, mask, tile, numbers)
    return sum(map(len, missing.values()))


def _classify(
    workspace: Workspace, mask: Mask, tile: Subset, numbers: Sequence[int]
) -> dict[int, Stored]:
    if not numbers:
        return {}
    if not isinstance(mask, LayerMask):  # the plan's sizes allow for a stack or a tile, not both
        release_memory()
    keys = evidence_keys(workspace, mask, tile)
    learned = fitted(workspace, mask, tile.period) if mask.learns else None
    opened = _open_tile(workspace, mask, tile, learned)
    places, stored = [list(keys).index(number) for number in numbers], {}
    for number, place, evidence in zip(numbers, places, mask.classify(opened, places), strict=True):
        cell = mask.cell_of(opened, place)
        own = evidence[..., *tile.window.in_cells(cell).within(opened.window.in_cells(cell))]
        stored[number] = workspace.store.put(keys[number], {"cell": cell}, {"evidence": own})
    return stored


def load_evidence(
    workspace: Workspace, mask: Mask, tile: Subset, number: int, part: Window
) -> tuple[np.ndarray, int]:
    """([k,] rows, columns): a pass's evidence on the cells of part of a tile, and their side."""
    key = evidence_keys(workspace, mask, tile)[number]
    with workspace.store.lock(key):  # tiles that share a base would each make it
        stored = workspace.store.get(key) or _classify(workspace, mask, tile, [number])[number]
    cell = stored.record["cell"]
    own = part.in_cells(cell).within(tile.window.in_cells(cell))
    return stored.array("evidence")[..., *own], cell
