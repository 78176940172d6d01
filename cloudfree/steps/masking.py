"""Mask: from the tiles' evidence to the pixels of a chunk that each pass may give."""

from collections.abc import Callable
from dataclasses import dataclass
from functools import partial
from typing import NamedTuple

import numpy as np

from cloudfree.geo.grid import Window
from cloudfree.masks import Mask
from cloudfree.masks.shadows import project, shadow_steps
from cloudfree.plan import Plan
from cloudfree.sensors.classes import (
    BY_SEVERITY,
    CLEAR,
    CLOUD,
    CLOUDY,
    NO_CLASS,
    SHADOW,
    THIN_CLOUD,
)
from cloudfree.steps.classifying import evidence_keys, load_evidence
from cloudfree.steps.mask_set import is_any
from cloudfree.steps.tiling import Subset
from cloudfree.steps.workspace import Workspace
from cloudfree.store import Stored, make_key

_VERSION = 1


def _shadow_steps(plan: Plan, number: int) -> list[tuple[int, int]]:
    return shadow_steps(plan.passes[number], plan.grid, plan.window, plan.job.project_shadows or 0)


def mask_key(workspace: Workspace, chunk: Subset) -> str:
    """Where the chunk's mask is kept."""
    plan, masking, tiles = workspace.plan, workspace.masking, workspace.tiling.tiles_for(chunk)
    numbers, part = list(workspace.passes.touching(chunk)), workspace.clip.part_in(chunk.window)
    where = (_VERSION, plan.grid.model_dump(), chunk.window, part and part.wkb_hex, len(numbers))
    evidence = [
        [[evidence_keys(workspace, mask, tile).get(n) for n in numbers] for tile in tiles]
        for mask in masking.classifiers
    ]
    settings, combining, clean_up = masking.identity
    shadows = [_shadow_steps(plan, number) for number in numbers] if masking.dark else None
    return make_key("masks", (where, settings, evidence, combining, clean_up, shadows))


def _classes(
    workspace: Workspace,
    mask: Mask,
    chunk: Subset,
    number: int,
    read: Callable[[np.ndarray, int], np.ndarray],
) -> np.ndarray:
    """What ``read`` makes of the evidence, on the chunk and as far round as clean-up reaches."""
    window = chunk.window.grown(workspace.masking.reach)
    classes = np.full(window.shape, NO_CLASS, np.uint8)
    for tile in workspace.tiling.tiles_for(chunk):
        shared = tile.window.overlap(window)
        if shared and number in evidence_keys(workspace, mask, tile):
            evidence = load_evidence(workspace, mask, tile, number, shared)
            pixels = read(evidence.values, evidence.cell)
            classes[shared.within(window)] = pixels[shared.within(evidence.window)]
    return classes


@dataclass
class _Combined:
    """bool planes, and each mask's classes, on the chunk and its surroundings."""

    classes: list[np.ndarray]
    seen: np.ndarray
    #: After combining, dropping specks and projecting shadows, and before the buffer.
    rejected: np.ndarray
    cast: np.ndarray | None = None


def _combined(
    workspace: Workspace, chunk: Subset, number: int, described: bool = False
) -> _Combined:
    masking = workspace.masking
    classes = [
        _classes(workspace, mask, chunk, number, partial(mask.pixel_classes, described=described))
        for mask in masking.masks
    ]
    if not classes:
        shape = chunk.window.grown(masking.reach).shape
        return _Combined([], np.ones(shape, bool), np.zeros(shape, bool))
    seen, rejected = masking.vote(classes)
    if not masking.dark:
        return _Combined(classes, seen, rejected)
    cloud = rejected & np.any([is_any(each, (CLOUD, THIN_CLOUD)) for each in classes], axis=0)
    read = partial(masking.dark.pixel_classes, described=False)
    dark = _classes(workspace, masking.dark, chunk, number, read) == SHADOW
    cast = project(cloud, _shadow_steps(workspace.plan, number)) & dark & ~rejected
    return _Combined(classes, seen, rejected | cast, cast)


def make_mask(workspace: Workspace, chunk: Subset) -> Stored:
    """The chunk's mask: for each pass one bit a pixel, set where it is clear and in the region."""
    key, masking = mask_key(workspace, chunk), workspace.masking
    if stored := workspace.store.get(key):
        return stored
    inside, own = workspace.clip.inside(chunk.window), masking.own_part(chunk.window)
    bits, seen_pixels, clear_pixels = {}, [], []
    for place, number in enumerate(workspace.passes.touching(chunk)):
        combined = _combined(workspace, chunk, number)
        seen = combined.seen[own] if inside is None else combined.seen[own] & inside
        clear = seen > masking.buffered(combined.rejected)[own]
        bits[str(place)] = np.packbits(clear)
        seen_pixels.append(int(np.count_nonzero(seen)))
        clear_pixels.append(int(np.count_nonzero(clear)))
    return workspace.store.put(key, {"seen": seen_pixels, "clear": clear_pixels}, bits)


def clear_pixels(mask: Stored, place: int, window: Window) -> np.ndarray:
    """bool (rows, columns) for the pass at ``place`` among those that touch the chunk."""
    bits = np.unpackbits(mask.array(str(place)), count=window.shape[0] * window.shape[1])
    return bits.reshape(window.shape).view(bool)


def cloud_distance(workspace: Workspace, chunk: Subset, number: int) -> np.ndarray:
    """float64 (rows, columns): metres to the nearest rejected pixel, within the rules' reach."""
    from scipy.ndimage import distance_transform_edt

    masking = workspace.masking
    rejected = masking.buffered(_combined(workspace, chunk, number).rejected)
    if not rejected.any():
        return np.full(chunk.window.shape, np.inf)
    return distance_transform_edt(~rejected, masking.metres[::-1])[masking.own_part(chunk.window)]


def left_out(workspace: Workspace, chunk: Subset, number: int) -> tuple[np.ndarray, np.ndarray]:
    """bool twice, as far round as bilinear draws: what the masks reject, and what they miss."""
    combined, near = _combined(workspace, chunk, number), workspace.plan.interpolated
    own = chunk.window.grown(near).within(chunk.window.grown(workspace.masking.reach))
    return combined.rejected[own], ~combined.seen[own]


def pass_classes(workspace: Workspace, chunk: Subset, number: int) -> np.ndarray:
    """uint8 (rows, columns): one pass's classes, after combining and clean-up.

    A rejected pixel has the worst class that any mask gave it. The buffer takes the class of what
    it surrounds, cloud before shadow.
    """
    masking, combined = workspace.masking, _combined(workspace, chunk, number, described=True)
    classes = np.full(combined.seen.shape, CLEAR, np.uint8)
    for code in BY_SEVERITY[2:]:
        given = np.any([each == code for each in combined.classes], axis=0)
        classes[given & combined.rejected if code in CLOUDY else given & combined.seen] = code
    if combined.cast is not None:
        classes[combined.cast] = SHADOW
    free = ~combined.rejected
    for code in BY_SEVERITY[2:] if masking.buffer else ():
        classes[free & masking.buffered(combined.rejected & (classes == code))] = code
    classes[~combined.seen] = NO_CLASS
    classes, inside = classes[masking.own_part(chunk.window)], workspace.clip.inside(chunk.window)
    return classes if inside is None else np.where(inside, classes, np.uint8(NO_CLASS))


class Judgement(NamedTuple):
    """What the masks made of one observation."""

    code: int
    is_kept: bool
    #: It is rejected only for lying within ``--buffer`` of what the masks found.
    is_buffer: bool


def judge_pixel(workspace: Workspace, pixel: Subset, number: int) -> Judgement:
    """For a window of one pixel. It is kept exactly where ``make_mask`` has it clear."""
    masking, combined = workspace.masking, _combined(workspace, pixel, number)
    own = masking.own_part(pixel.window)
    seen = combined.seen[own].item() and workspace.clip.inside_or_all(pixel.window).item()
    rejected = masking.buffered(combined.rejected)[own].item()
    code = pass_classes(workspace, pixel, number).item()
    return Judgement(code, seen and not rejected, rejected and not combined.rejected[own].item())


def percent_clear(workspace: Workspace, chunk: Subset, number: int) -> np.ndarray:
    """uint8 (rows, columns): one pass's probability of clear before any clean-up, or NO_CLASS."""
    masking = workspace.masking
    percents = [
        _classes(workspace, mask, chunk, number, mask.percent_clear)[masking.own_part(chunk.window)]
        for mask in masking.masks
    ]
    percent = masking.percent_clear(percents) if percents else np.uint8(100)
    return np.where(workspace.clip.inside_or_all(chunk.window), percent, np.uint8(NO_CLASS))


def masked_gaps(workspace: Workspace, chunk: Subset) -> np.ndarray:
    """bool (rows, columns): the region's pixels that some pass saw, and none has clear."""
    mask, numbers = make_mask(workspace, chunk), list(workspace.passes.touching(chunk))
    inside, own = (
        workspace.clip.inside_or_all(chunk.window),
        workspace.masking.own_part(chunk.window),
    )
    unclear = inside.copy()
    for place in range(len(numbers)):
        unclear &= ~clear_pixels(mask, place, chunk.window)
    if np.count_nonzero(inside) in mask.record["seen"]:
        return unclear
    unseen = unclear.copy()
    for number, seen, clear in zip(numbers, mask.record["seen"], mask.record["clear"], strict=True):
        if seen > clear and unseen.any():
            unseen &= ~_combined(workspace, chunk, number, described=True).seen[own]
    return unclear & ~unseen


def classes_key(workspace: Workspace, chunk: Subset) -> str:
    """Where the chunk's classes are kept."""
    return make_key("classes", mask_key(workspace, chunk))


def make_classes(workspace: Workspace, chunk: Subset) -> Stored:
    """The chunk's classes, for each pass that touches it, in order."""
    key = classes_key(workspace, chunk)
    if stored := workspace.store.get(key):
        return stored
    arrays = {
        str(place): pass_classes(workspace, chunk, n)
        for place, n in enumerate(workspace.passes.touching(chunk))
    }
    return workspace.store.put(key, {}, arrays)
