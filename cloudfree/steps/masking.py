"""Mask: from the tiles' evidence to the pixels of a chunk that each pass may give."""

from collections.abc import Callable, Collection
from dataclasses import dataclass
from typing import Any

import numpy as np

from cloudfree.classes import BY_SEVERITY, CLEAR, CLOUD, CLOUDY, SHADOW, THIN_CLOUD, UNSEEN
from cloudfree.grid import Window
from cloudfree.masks import Mask
from cloudfree.masks.cleanup import drop_specks, grow
from cloudfree.masks.shadows import project, shadow_steps
from cloudfree.steps.classifying import evidence_keys, load_evidence
from cloudfree.steps.workspace import Unit, Workspace
from cloudfree.store import Stored, make_key

_VERSION = 1


def _tiles(space: Workspace, unit: Unit) -> list[Unit]:
    return [Unit(unit.period, window) for window in space.tiles(unit.window)]


def _steps(space: Workspace, number: int) -> list[tuple[int, int]]:
    plan = space.plan
    return shadow_steps(
        plan.passes[number], plan.lattice, plan.window, space.job.project_shadows or 0
    )


def _identity(space: Workspace, unit: Unit) -> Any:
    numbers, part, job = list(space.passes(unit)), space.clip_in(unit.window), space.job
    evidence = [
        [[evidence_keys(space, mask, tile).get(n) for n in numbers] for tile in _tiles(space, unit)]
        for mask in space.classifiers
    ]
    return (
        (
            _VERSION,
            space.plan.lattice.model_dump(),
            unit.window,
            part and part.wkb_hex,
            len(numbers),
        ),
        [(mask.settings, sorted(mask.rejects)) for mask in space.masks],
        evidence,
        job.combine if len(space.masks) > 1 else None,
        (space.buffer, space.specks, space.metres, space.reach) if space.reach else None,
        [_steps(space, number) for number in numbers] if space.dark else None,
    )


def mask_key(space: Workspace, unit: Unit) -> str:
    """Where the chunk's mask is kept."""
    return make_key("masks", _identity(space, unit))


def _classes(
    space: Workspace, mask: Mask, unit: Unit, number: int, read: Callable[[np.ndarray], np.ndarray]
) -> np.ndarray:
    """uint8 classes on the chunk and as far round it as the clean-up reaches."""
    window = unit.window.grown(space.reach)
    classes = np.full(window.shape, UNSEEN, np.uint8)
    for tile in _tiles(space, unit):
        if number in evidence_keys(space, mask, tile) and (shared := tile.window.overlap(window)):
            evidence, cell = load_evidence(space, mask, tile, number, shared)
            pixels = _enlarged(read(evidence), cell)
            classes[shared.within(window)] = pixels[shared.within(shared.aligned(cell))]
    return classes


def _enlarged(classes: np.ndarray, cell: int) -> np.ndarray:
    if cell == 1:
        return classes
    if cell in (2, 4):  # a multiplication copies each byte, ten times as fast as ``repeat``
        wide = np.multiply(classes, int("01" * cell, 16), dtype=f"u{cell}", order="C")
        return wide.view(np.uint8).repeat(cell, axis=0)
    return classes.repeat(cell, axis=1).repeat(cell, axis=0)


def _is_any(classes: np.ndarray, wanted: Collection[int]) -> np.ndarray:
    if CLOUDY.issubset(wanted):  # they are consecutive codes, which takes one comparison
        found, wanted = (classes - np.uint8(CLOUD)) < len(CLOUDY), set(wanted) - CLOUDY
    else:
        found = np.zeros(classes.shape, bool)
    for code in wanted:
        found |= classes == code
    return found


@dataclass
class _Verdict:
    """bool planes, and each mask's classes, on the chunk and its surroundings."""

    classes: list[np.ndarray]
    seen: np.ndarray
    #: After combining, dropping specks and projecting shadows, and before the buffer.
    rejected: np.ndarray
    cast: np.ndarray | None = None


def _verdict(space: Workspace, unit: Unit, number: int, described: bool = False) -> _Verdict:
    shape = unit.window.grown(space.reach).shape
    classes = [
        _classes(space, m, unit, number, m.describe if described else m.label) for m in space.masks
    ]
    if not classes:
        return _Verdict([], np.ones(shape, bool), np.zeros(shape, bool))
    votes = [_is_any(each, mask.rejects) for each, mask in zip(classes, space.masks, strict=True)]
    seen, rejected = classes[0] != UNSEEN, votes[0]
    if len(votes) > 1:
        needed = {"any": 1, "all": len(votes), "majority": len(votes) // 2 + 1}[space.job.combine]
        seen = np.maximum.reduce(classes) != UNSEEN
        rejected = np.add.reduce(np.array(votes, np.uint8), dtype=np.uint8) >= needed
    verdict = _Verdict(classes, seen, drop_specks(rejected, space.specks, space.metres))
    if space.dark:
        cloud = verdict.rejected & np.any(
            [_is_any(each, (CLOUD, THIN_CLOUD)) for each in classes], axis=0
        )
        dark = _classes(space, space.dark, unit, number, space.dark.label) == SHADOW
        verdict.cast = project(cloud, _steps(space, number)) & dark & ~verdict.rejected
        verdict.rejected = verdict.rejected | verdict.cast
    return verdict


def make_mask(space: Workspace, unit: Unit) -> Stored:
    """The chunk's mask: for each pass one bit a pixel, set where it is clear and in the region."""
    key = mask_key(space, unit)
    if stored := space.store.get(key):
        return stored
    inside, own = space.inside(unit.window), unit.window.within(unit.window.grown(space.reach))
    bits, seen_pixels, clear_pixels = {}, [], []
    for place, number in enumerate(space.passes(unit)):
        verdict = _verdict(space, unit, number)
        seen = verdict.seen[own] if inside is None else verdict.seen[own] & inside
        clear = seen > grow(verdict.rejected, space.buffer, space.metres)[own]
        bits[str(place)] = np.packbits(clear)
        seen_pixels.append(int(np.count_nonzero(seen)))
        clear_pixels.append(int(np.count_nonzero(clear)))
    return space.store.put(key, {"seen": seen_pixels, "clear": clear_pixels}, bits)


def clear_pixels(mask: Stored, place: int, window: Window) -> np.ndarray:
    """bool (rows, columns) for the pass at ``place`` among those that touch the chunk."""
    bits = np.unpackbits(mask.array(str(place)), count=window.shape[0] * window.shape[1])
    return bits.reshape(window.shape).view(bool)


def cloud_distance(space: Workspace, unit: Unit, number: int) -> np.ndarray:
    """float64 (rows, columns): metres to the nearest rejected pixel, within the rules' reach."""
    from scipy.ndimage import distance_transform_edt

    rejected = grow(_verdict(space, unit, number).rejected, space.buffer, space.metres)
    if not rejected.any():
        return np.full(unit.window.shape, np.inf)
    distance = distance_transform_edt(~rejected, space.metres[::-1])
    return distance[unit.window.within(unit.window.grown(space.reach))]


def pass_classes(space: Workspace, unit: Unit, number: int) -> np.ndarray:
    """uint8 (rows, columns): one pass's classes, after combining and clean-up.

    A rejected pixel has the worst class that any mask gave it. The buffer takes the class of what
    it surrounds, cloud before shadow.
    """
    verdict = _verdict(space, unit, number, described=True)
    classes = np.full(verdict.seen.shape, CLEAR, np.uint8)
    for code in BY_SEVERITY[2:]:
        given = np.any([each == code for each in verdict.classes], axis=0)
        classes[given & verdict.rejected if code in CLOUDY else given & verdict.seen] = code
    if verdict.cast is not None:
        classes[verdict.cast] = SHADOW
    free = ~verdict.rejected
    for code in BY_SEVERITY[2:] if space.buffer else ():
        classes[free & grow(verdict.rejected & (classes == code), space.buffer, space.metres)] = (
            code
        )
    classes[~verdict.seen] = UNSEEN
    classes = classes[unit.window.within(unit.window.grown(space.reach))]
    inside = space.inside(unit.window)
    return classes if inside is None else np.where(inside, classes, np.uint8(UNSEEN))


def make_classes(space: Workspace, unit: Unit) -> Stored:
    """The chunk's classes, for each pass that touches it, in order."""
    key = make_key("classes", mask_key(space, unit))
    if stored := space.store.get(key):
        return stored
    arrays = {
        str(place): pass_classes(space, unit, n) for place, n in enumerate(space.passes(unit))
    }
    return space.store.put(key, {}, arrays)
