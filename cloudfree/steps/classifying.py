"""Classify: each mask's evidence for a tile, stored pass by pass."""

from collections import defaultdict
from collections.abc import Sequence
from functools import lru_cache
from typing import Any, NamedTuple

import numpy as np

from cloudfree.geo.grid import Window
from cloudfree.machine import shares
from cloudfree.machine.spare_cores import share_out
from cloudfree.machine.threads import Pool
from cloudfree.masks import Mask, Tile
from cloudfree.masks.quality import LayerMask
from cloudfree.plan import Plan
from cloudfree.rasters.tiff import keeping_overviews
from cloudfree.sensors.scene import Pass
from cloudfree.steps.stack_storage import release_memory
from cloudfree.steps.tiling import Batch, Subset, Tiling
from cloudfree.steps.workspace import Workspace
from cloudfree.store import Stored, make_key

_VERSION = 2
_TILES_AT_ONCE = 4


class Evidence(NamedTuple):
    """One pass's evidence, ([k,] rows, columns), on the cells that make up ``window``."""

    values: np.ndarray
    cell: int
    window: Window


def _with_halo(plan: Plan, mask: Mask, tile: Subset) -> Subset:
    """The tile with the surroundings that the mask looks at."""
    around = tile.window.grown(mask.halo).overlap(plan.covered) or tile.window
    return Subset(tile.period, around.aligned(mask.cell * mask.align))


def _with_rim(plan: Plan, mask: Mask, window: Window) -> Window:
    return (window.grown(mask.rim).overlap(plan.covered) or window) if mask.rim else window


def _base(tiling: Tiling, mask: Mask, tile: Subset) -> tuple[Mask, Subset]:
    """The mask that reads the scenes on behalf of this one, and the tile on which it does so.

    The base has a larger tile, so as to decode a block, or a block of an overview, fewer times.
    """
    return (mask.base, tiling.base_tile(tile)) if mask.base else (mask, tile)


def _passes(workspace: Workspace, mask: Mask, tile: Subset) -> dict[int, Pass]:
    return workspace.passes.touching(_with_halo(workspace.plan, mask, tile), mask.uses_history)


def _history(workspace: Workspace, mask: Mask, tile: Subset) -> Any:
    keys = evidence_keys(workspace, *_base(workspace.tiling, mask, tile))
    passes = _passes(workspace, mask, tile)
    return tile.window, [(each.time, keys[number]) for number, each in passes.items()]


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
        False,  # format 1 has a place here for what a mask learned from the job
    )
    # History is read by a base, and never classified by the mask that compares with it.
    passes = workspace.passes.touching(reading, mask.uses_history and not mask.base)
    return {
        number: make_key(
            "evidence",
            shared,
            each.time,
            workspace.passes.content(each, mask.layers),
            *mask.identity_of(each),
        )
        for number, each in passes.items()
    }


def _missing(workspace: Workspace, mask: Mask, tile: Subset) -> list[int]:
    keys = evidence_keys(workspace, mask, tile)
    return [number for number, key in keys.items() if not workspace.store.has(key)]


def _open_tile(
    workspace: Workspace, mask: Mask, tile: Subset, numbers: Sequence[int]
) -> tuple[Tile, list[int]]:
    """The tile as the mask sees it, and the places in it of the passes with these numbers."""
    passes = _passes(workspace, mask, tile)
    place_of = {number: place for place, number in enumerate(passes)}

    def history() -> np.ndarray:
        base, whole = _base(workspace.tiling, mask, tile)
        oldest, *others = passes
        first = load_evidence(workspace, base, whole, oldest, tile.window).values
        stack = np.empty((len(passes), *first.shape), first.dtype)
        stack[0] = first

        def load(number: int) -> None:
            own = load_evidence(workspace, base, whole, number, tile.window)
            stack[place_of[number]] = own.values

        share_out(load, others)
        return stack

    window = _with_halo(workspace.plan, mask, tile).window
    opened = Tile(workspace.reader, window, list(passes.values()), history)
    return opened, [place_of[number] for number in numbers]


def _unfinished(workspace: Workspace, tiles: Batch) -> list[tuple[Mask, Subset]]:
    """The masks that must read scenes for these tiles, each with the tile that it reads."""
    return list(
        dict.fromkeys(
            _base(workspace.tiling, mask, tile)
            for tile in tiles
            for mask in workspace.masking.classifiers
            if _missing(workspace, mask, tile)
        )
    )


def download_for_masks(workspace: Workspace, tiles: Batch) -> list[str]:
    """Fetch what the masks need for the passes not yet classified. Returns the blocks' keys."""
    unfinished = _unfinished(workspace, tiles)

    def download(each: tuple[Mask, Subset]) -> list[str]:
        with shares.part(1 / len(unfinished)):
            return _download(workspace, *each)

    # A tile's blocks are small, so one at a time would leave the line waiting for answers.
    with Pool(_TILES_AT_ONCE if workspace.passes.is_remote else 1, "tile") as pool:
        return [key for keys in pool.map(download, unfinished) for key in keys]


def _download(workspace: Workspace, mask: Mask, tile: Subset) -> list[str]:
    opened, places = _open_tile(workspace, mask, tile, _missing(workspace, mask, tile))
    remote, cell, keys = workspace.passes.is_remote, mask.reading_cell, list[str]()
    # A second round lets a mask see its quality layer before it asks for bands.
    for round_, share in enumerate((0.3, 0.7) if remote else (1,)):
        requests = (
            (scene, mask.downloads(opened, place, round_) if remote else mask.layers, None)
            for place in places
            for scene in opened.passes[place].scenes
        )
        with shares.part(share):
            keys += workspace.reader.of_cells(cell).download(requests, opened.window.in_cells(cell))
    return keys


def reduce_to_cells(workspace: Workspace, base_tiles: Batch) -> None:
    """Store the evidence that the masks which compare passes will read, pass after pass."""
    lacking = defaultdict[tuple[Mask, int], list[Subset]](list)
    for base in filter(None, (mask.base for mask in workspace.masking.classifiers)):
        for whole in base_tiles:
            for number in _missing(workspace, base, whole):
                lacking[base, number].append(whole)

    def reduce(own: tuple[Mask, int]) -> None:
        base, number = own
        with keeping_overviews(), shares.part(1 / len(lacking)):
            for whole in lacking[own]:
                key = evidence_keys(workspace, base, whole)[number]
                with workspace.store.lock(key):  # the periods beside this one want it too
                    if not workspace.store.has(key):
                        _classify(workspace, base, whole, [number])

    share_out(reduce, list(lacking))


def classify(workspace: Workspace, tile: Subset) -> list[str]:
    """Store the evidence that is missing. Returns the keys of all that the tile has."""
    keys: list[str] = []
    for mask in workspace.masking.classifiers:
        _classify(workspace, mask, tile, _missing(workspace, mask, tile))
        for each in {(mask, tile), _base(workspace.tiling, mask, tile)}:
            keys += evidence_keys(workspace, *each).values()
    return keys


def gather_evidence(workspace: Workspace, tiles: Batch) -> None:
    """Download and classify in one go, for a reader of single chunks or pixels."""
    download_for_masks(workspace, tiles)
    for tile in tiles:
        classify(workspace, tile)


def _classify(
    workspace: Workspace, mask: Mask, tile: Subset, numbers: Sequence[int]
) -> dict[int, Stored]:
    if not numbers:
        return {}
    if not isinstance(mask, LayerMask):  # the plan's sizes allow for a stack or a tile, not both
        release_memory()
    keys, kept = evidence_keys(workspace, mask, tile), _with_rim(workspace.plan, mask, tile.window)
    (opened, places), stored = _open_tile(workspace, mask, tile, numbers), {}
    for number, place, evidence in zip(numbers, places, mask.classify(opened, places), strict=True):
        cell = mask.cell_of(opened, place)
        own = evidence[..., *kept.in_cells(cell).within(opened.window.in_cells(cell))]
        with shares.part(1 / len(numbers) / len(workspace.masking.classifiers)):
            stored[number] = workspace.store.put(keys[number], {"cell": cell}, {"evidence": own})
    return stored


def load_evidence(
    workspace: Workspace, mask: Mask, tile: Subset, number: int, part: Window
) -> Evidence:
    """A pass's evidence on part of a tile, and on the mask's rim round that part."""
    key = evidence_keys(workspace, mask, tile)[number]
    with workspace.store.lock(key):  # tiles that share a base would each make it
        stored = workspace.store.get(key) or _classify(workspace, mask, tile, [number])[number]
    cell = stored.record["cell"]
    part, kept = (_with_rim(workspace.plan, mask, each) for each in (part, tile.window))
    own = part.in_cells(cell).within(kept.in_cells(cell))
    return Evidence(stored.array("evidence")[..., *own], cell, part.aligned(cell))
