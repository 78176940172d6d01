"""Classify: each mask's evidence for a tile, stored pass by pass."""

from collections.abc import Sequence
from functools import lru_cache
from typing import Any

import numpy as np

from cloudfree.grid import Window
from cloudfree.masks import Mask, Tile
from cloudfree.masks.quality import LayerMask
from cloudfree.steps.pile import release_memory
from cloudfree.steps.workspace import Unit, Workspace
from cloudfree.store import Stored, make_key

_VERSION = 2
_FIT_TILES = 4


def _reading(space: Workspace, mask: Mask, tile: Unit) -> Unit:
    """The tile with the surroundings that the mask looks at."""
    around = tile.window.grown(mask.halo).overlap(space.plan.covered) or tile.window
    return Unit(tile.period, around.aligned(mask.cell * mask.align))


@lru_cache(maxsize=64)
def fit_tiles(space: Workspace, period: int) -> list[Unit]:
    """The tiles that a mask learns from: a few, spread over the region."""
    tiles = [Unit(period, window) for window in space.region_tiles]
    tiles = [tile for tile in tiles if space.passes(tile)]
    largest = max((min(tile.window.shape) for tile in tiles), default=0)
    tiles = [tile for tile in tiles if 2 * min(tile.window.shape) >= largest]
    # The golden ratio spreads them over both rows and columns, whatever the region's width.
    places = {int((n * 0.618034 + 0.3) % 1 * len(tiles)) for n in range(_FIT_TILES)}
    return tiles if len(tiles) <= _FIT_TILES else [tiles[place] for place in sorted(places)]


def _base(space: Workspace, mask: Mask, tile: Unit) -> tuple[Mask, Unit]:
    """The mask that reads the scenes on behalf of this one, and the tile on which it does so.

    Many passes make the tiles small. The base keeps a larger one, so as to decode a block once.
    """
    if mask.base is None:
        return mask, tile
    return mask.base, Unit(tile.period, space.enclosing(tile.window, space.plan.base_tile))


def _history(space: Workspace, mask: Mask, tile: Unit) -> Any:
    keys = evidence_keys(space, *_base(space, mask, tile))
    numbers = space.passes(_reading(space, mask, tile))
    return tile.window, [(space.plan.passes[n].time, keys[n]) for n in numbers]


@lru_cache(maxsize=256)
def _fit_key(space: Workspace, mask: Mask, period: int) -> str:
    return make_key(
        "fits", mask.identity, [_history(space, mask, tile) for tile in fit_tiles(space, period)]
    )


@lru_cache(maxsize=1024)
def evidence_keys(space: Workspace, mask: Mask, tile: Unit) -> dict[int, str]:
    """By pass number, where the mask's evidence for the tile is kept."""
    reading = _reading(space, mask, tile)
    shared = make_key(
        "evidence",
        _VERSION,
        (space.plan.lattice.model_dump(), tile.window, reading.window, mask.cell, mask.identity),
        round(space.plan.coarsening, 3),
        mask.base and _history(space, mask, tile),
        mask.learns and _fit_key(space, mask, tile.period),
    )
    return {
        number: make_key("evidence", shared, each.time, space.content(each, mask.layers))
        for number, each in space.passes(reading).items()
    }


def _missing(space: Workspace, mask: Mask, tile: Unit) -> list[int]:
    return [n for n, key in evidence_keys(space, mask, tile).items() if not space.store.has(key)]


def _view(space: Workspace, mask: Mask, tile: Unit, fitted: Any = None) -> Tile:
    reading = _reading(space, mask, tile)
    passes = space.passes(reading)

    def history() -> np.ndarray:
        base, whole = _base(space, mask, tile)
        parts = (load_evidence(space, base, whole, number, tile.window)[0] for number in passes)
        return np.stack([np.ascontiguousarray(each) for each in parts])

    return Tile(space.reader, reading.window, list(passes.values()), history, fitted)


def download_for_masks(space: Workspace, tile: Unit) -> int:
    """Fetch what the masks need for the passes not yet classified. Returns the bytes fetched."""
    fetched = 0
    unfinished = (each for each in space.classifiers if _missing(space, each, tile))
    for mask, whole in (_base(space, each, tile) for each in unfinished):
        view, numbers = _view(space, mask, whole), list(evidence_keys(space, mask, whole))
        places = [numbers.index(number) for number in _missing(space, mask, whole)]
        # A second round lets a mask see its quality layer before it asks for bands.
        for round_ in (0, 1) if space.is_remote else (0,):
            requests = (
                (
                    scene,
                    mask.downloads(view, place, round_) if space.is_remote else mask.layers,
                    None,
                )
                for place in places
                for scene in view.passes[place].scenes
            )
            fetched += space.reader.download(requests, view.window)
    return fetched


def prepare(space: Workspace, tile: Unit) -> None:
    """Store the per-pass evidence that the history masks read."""
    for base, whole in (_base(space, each, tile) for each in space.classifiers if each.base):
        _classify(space, base, whole, _missing(space, base, whole))


def fitted(space: Workspace, mask: Mask, period: int) -> Any:
    """What the mask has learned from the period, fitting it first if the store lacks that."""
    key = _fit_key(space, mask, period)
    with space.store.lock(key):
        stored = space.store.get(key)
        views = [_view(space, mask, tile) for tile in fit_tiles(space, period)]
        return (stored or space.store.put(key, {"fit": mask.fit(views)})).record["fit"]


def classify(space: Workspace, tile: Unit) -> int:
    """Store the evidence that is missing. Returns how many passes were classified."""
    missing = {mask: _missing(space, mask, tile) for mask in space.classifiers}
    for mask, numbers in missing.items():
        _classify(space, mask, tile, numbers)
    return sum(map(len, missing.values()))


def _classify(
    space: Workspace, mask: Mask, tile: Unit, numbers: Sequence[int]
) -> dict[int, Stored]:
    if not numbers:
        return {}
    if not isinstance(mask, LayerMask):  # the plan's sizes allow for a stack or a tile, not both
        release_memory()
    keys = evidence_keys(space, mask, tile)
    view = _view(space, mask, tile, fitted(space, mask, tile.period) if mask.learns else None)
    places, stored = [list(keys).index(number) for number in numbers], {}
    for number, place, evidence in zip(numbers, places, mask.classify(view, places), strict=True):
        cell = mask.cell_of(view, place)
        own = evidence[..., *tile.window.in_cells(cell).within(view.window.in_cells(cell))]
        stored[number] = space.store.put(keys[number], {"cell": cell}, {"evidence": own})
    return stored


def load_evidence(
    space: Workspace, mask: Mask, tile: Unit, number: int, part: Window
) -> tuple[np.ndarray, int]:
    """([k,] rows, columns): a pass's evidence on the cells of part of a tile, and their side."""
    key = evidence_keys(space, mask, tile)[number]
    with space.store.lock(key):  # tiles that share a base would each make it
        stored = space.store.get(key) or _classify(space, mask, tile, [number])[number]
    cell = stored.record["cell"]
    own = part.in_cells(cell).within(tile.window.in_cells(cell))
    return stored.array("evidence")[..., *own], cell
