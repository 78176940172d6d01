"""Classify: each mask's evidence for a tile, stored pass by pass."""

from collections.abc import Sequence
from functools import lru_cache
from typing import Any

import numpy as np

from cloudfree.grid import Window
from cloudfree.masks import Mask, Tile
from cloudfree.steps.workspace import Unit, Workspace
from cloudfree.store import make_key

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


def _history(space: Workspace, mask: Mask, tile: Unit) -> list[tuple[Any, str]]:
    assert mask.base is not None
    return [
        (space.plan.passes[n].time, key) for n, key in evidence_keys(space, mask.base, tile).items()
    ]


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
    def history() -> np.ndarray:
        assert mask.base is not None
        numbers = evidence_keys(space, mask.base, tile)
        return np.stack([load_evidence(space, mask.base, tile, number) for number in numbers])

    reading = _reading(space, mask, tile)
    return Tile(space.reader, reading.window, list(space.passes(reading).values()), history, fitted)


def download_for_masks(space: Workspace, tile: Unit) -> int:
    """Fetch what the masks need for the passes not yet classified. Returns the bytes fetched."""
    fetched = 0
    for mask in (each.base or each for each in space.classifiers if _missing(space, each, tile)):
        view, numbers = _view(space, mask, tile), list(evidence_keys(space, mask, tile))
        places = [numbers.index(number) for number in _missing(space, mask, tile)]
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
    for mask in filter(None, (each.base for each in space.classifiers)):
        _classify(space, mask, tile, _missing(space, mask, tile))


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


def _classify(space: Workspace, mask: Mask, tile: Unit, numbers: Sequence[int]) -> dict[int, Any]:
    if not numbers:
        return {}
    keys = evidence_keys(space, mask, tile)
    view = _view(space, mask, tile, fitted(space, mask, tile.period) if mask.learns else None)
    own = in_cells(tile.window, mask.cell).within(in_cells(view.window, mask.cell))
    places = [list(keys).index(number) for number in numbers]
    return {
        number: space.store.put(keys[number], {}, {"evidence": evidence[..., *own]})
        for number, evidence in zip(numbers, mask.classify(view, places), strict=True)
    }


def in_cells(window: Window, cell: int) -> Window:
    """The cells that hold a window's pixels."""
    return Window(*(edge // cell for edge in window.aligned(cell)))


def load_evidence(space: Workspace, mask: Mask, tile: Unit, number: int) -> np.ndarray:
    """([k,] rows, columns): one pass's evidence on the tile's cells."""
    stored = space.store.get(evidence_keys(space, mask, tile)[number])
    return (stored or _classify(space, mask, tile, [number])[number]).array("evidence")
