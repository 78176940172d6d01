"""Mask: from the tiles' evidence to the pixels of a chunk that each pass may give."""

from collections.abc import Iterator

import numpy as np

from cloudfree.classes import UNSEEN
from cloudfree.grid import Window
from cloudfree.masks import Mask
from cloudfree.masks.cleanup import grow
from cloudfree.steps.classifying import evidence_keys, load_evidence
from cloudfree.steps.workspace import Unit, Workspace
from cloudfree.store import Stored, make_key

_VERSION = 1

_Evidence = list[tuple[Unit, dict[int, str]]]


def _evidence(space: Workspace, mask: Mask, unit: Unit) -> _Evidence:
    tiles = (Unit(unit.period, window) for window in space.tiles(unit.window))
    return [(tile, evidence_keys(space, mask, tile)) for tile in tiles]


def mask_key(space: Workspace, unit: Unit) -> str:
    """Where the chunk's mask is kept."""
    numbers, part = list(space.passes(unit)), space.clip_in(unit.window)
    masks = [
        (
            mask.settings,
            sorted(mask.rejects),
            [[keys.get(n) for n in numbers] for _, keys in _evidence(space, mask, unit)],
        )
        for mask in space.masks
    ]
    cleanup = (space.buffer, space.metres) if space.reach else None
    place = (space.plan.lattice.model_dump(), unit.window, part and part.wkb_hex)
    return make_key("masks", _VERSION, place, len(numbers), masks, cleanup)


def _classes(
    space: Workspace, mask: Mask, evidence: _Evidence, number: int, window: Window
) -> np.ndarray:
    classes = np.full(window.shape, UNSEEN, np.uint8)
    for tile, keys in evidence:
        if number in keys and (shared := tile.window.overlap(window)):
            whole = load_evidence(space, mask, tile, number, keys[number])
            classes[shared.within(window)] = mask.label(whole[..., *shared.within(tile.window)])
    return classes


def _is_any(classes: np.ndarray, wanted: frozenset[int]) -> np.ndarray:
    found = np.zeros(classes.shape, bool)
    for code in wanted:
        found |= classes == code
    return found


def _decisions(space: Workspace, unit: Unit) -> Iterator[tuple[np.ndarray, np.ndarray]]:
    """For each pass, bool (rows, columns) twice: what the masks saw, and what they kept."""
    around = unit.window.grown(space.reach)
    evidence = [_evidence(space, mask, unit) for mask in space.masks]
    for number in space.passes(unit):
        seen, rejected = np.ones(around.shape, bool), np.zeros(around.shape, bool)
        for mask, tiles in zip(space.masks, evidence, strict=True):
            classes = _classes(space, mask, tiles, number, around)
            seen &= classes != UNSEEN
            rejected |= _is_any(classes, mask.rejects)
        own = unit.window.within(around)
        yield seen[own], seen[own] & ~grow(rejected, space.buffer, space.metres)[own]


def make_mask(space: Workspace, unit: Unit) -> Stored:
    """The chunk's mask: for each pass one bit a pixel, set where it is clear and in the region."""
    key = mask_key(space, unit)
    if stored := space.store.get(key):
        return stored
    inside = space.inside(unit.window)
    bits, seen_pixels, clear_pixels = {}, [], []
    for place, (seen, clear) in enumerate(_decisions(space, unit)):
        if inside is not None:
            seen, clear = seen & inside, clear & inside
        bits[str(place)] = np.packbits(clear)
        seen_pixels.append(int(np.count_nonzero(seen)))
        clear_pixels.append(int(np.count_nonzero(clear)))
    return space.store.put(key, {"seen": seen_pixels, "clear": clear_pixels}, bits)


def clear_pixels(mask: Stored, place: int, window: Window) -> np.ndarray:
    """bool (rows, columns) for the pass at ``place`` among those that touch the chunk."""
    bits = np.unpackbits(mask.array(str(place)), count=window.shape[0] * window.shape[1])
    return bits.reshape(window.shape).view(bool)
