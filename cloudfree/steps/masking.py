"""Mask: from the tiles' evidence to the pixels of a chunk that each pass may give."""

from collections.abc import Callable, Collection, Sequence
from dataclasses import dataclass
from functools import lru_cache, partial
from typing import NamedTuple

import numpy as np

from cloudfree.geo.grid import Window
from cloudfree.io.store import Stored, make_key
from cloudfree.methods.masks import Mask
from cloudfree.methods.masks.base import Evidence
from cloudfree.methods.masks.cleanup import (
    DarkGround,
    drop_specks,
    grow,
    project,
    reach,
    shadow_steps,
)
from cloudfree.methods.masks.quality import LayerMask
from cloudfree.rasters import Reader
from cloudfree.sensors import SENSORS
from cloudfree.sensors.classes import (
    BY_SEVERITY,
    CLEAR,
    CLOUD,
    CLOUDY,
    NO_CLASS,
    SHADOW,
    THIN_CLOUD,
)
from cloudfree.steps.classifying import EvidenceStore
from cloudfree.steps.passes import PassIndex
from cloudfree.steps.plan import Plan
from cloudfree.steps.tiling import Subset, Tiling

_VERSION = 2
#: A shadow's steps are found by a short step on the map, which may be this much too long.
_SHADOW_SLACK = 1.02


def _is_any(classes: np.ndarray, wanted: Collection[int]) -> np.ndarray:
    """bool, like uint8 ``classes``: where the class is one of those wanted."""
    if CLOUDY.issubset(wanted):  # they are consecutive codes, which takes one comparison
        found, wanted = (classes - np.uint8(CLOUD)) < len(CLOUDY), set(wanted) - CLOUDY
    else:
        found = np.zeros(classes.shape, bool)
    for code in wanted:
        found |= classes == code
    return found


def clear_pixels(mask: Stored, place: int, window: Window) -> np.ndarray:
    """bool (rows, columns) for the pass at ``place`` among those that touch the chunk."""
    bits = np.unpackbits(mask.array(str(place)), count=window.shape[0] * window.shape[1])
    return bits.reshape(window.shape).view(bool)


@dataclass
class _Combined:
    """bool planes, and each mask's classes, on the chunk and its surroundings."""

    classes: list[np.ndarray]
    seen: np.ndarray
    #: After combining, dropping specks and projecting shadows, and before the buffer.
    rejected: np.ndarray
    cast: np.ndarray | None = None


class Judgement(NamedTuple):
    """What the masks made of one observation."""

    code: int
    is_kept: bool
    #: It is rejected only for lying within ``--buffer`` of what the masks found.
    is_buffer: bool


class Masks:
    """Some masks of one plan, combined and cleaned up. Distances are in metres.

    With no mask, every pixel in the region is clear.
    """

    def __init__(self, plan: Plan, used: Sequence[Mask], reader: Reader, passes: PassIndex) -> None:
        job = plan.job
        self.used, self.passes, self._plan, self._store = used, passes, plan, reader.store
        self._reader = reader
        #: How many masks must reject a pixel.
        self._needed = {"any": 1, "all": len(used), "majority": len(used) // 2 + 1}[job.combine]
        self._buffer, self._specks = job.buffer or 0, 0 if job.buffer == 0 else job.specks
        #: A pixel's width and height.
        self._metres = plan.grid.metres(plan.window)
        #: With ``--project-shadows``, the mask that finds where a shadow could lie.
        self._dark = DarkGround() if job.project_shadows and used else None
        self._classifiers = [*used, self._dark] if self._dark else used
        #: Whether they all go by a quality layer, and read no band.
        self.is_quick = all(isinstance(mask, LayerMask) for mask in self._classifiers)
        layers = (layer for mask in used for layer in mask.layers)
        #: The quality layer that settles which scene of a pass owns a pixel.
        self.quality_layer = next(filter(SENSORS[plan.sensor].quality_layer, layers), None)
        shadows = job.project_shadows + 2 * max(self._metres) if job.project_shadows else 0
        farthest = self._buffer + self._specks + _SHADOW_SLACK * shadows
        farthest += max(rule.takes.cloud_reach for rule in plan.rules())
        #: How far, in pixels, a cloud can affect the mask.
        self._reach = reach(farthest, self._metres) + plan.interpolated if used else 0
        self.tiling = Tiling(plan, self._reach, passes.planned_at)
        self.evidence = EvidenceStore(plan, self._classifiers, reader, passes, self.tiling)
        #: By pass number, the share of what it saw of the region in a period that is clear.
        self.clear_shares = lru_cache(maxsize=64)(self._clear_shares)

    def with_others(self, used: Sequence[Mask]) -> "Masks":
        """The same scenes and settings under other masks."""
        return Masks(self._plan, used, self._reader, self.passes)

    def _shadow_steps(self, number: int) -> list[tuple[int, int]]:
        plan, metres = self._plan, self._plan.job.project_shadows or 0
        return shadow_steps(plan.passes[number], plan.grid, plan.window, metres)

    def key(self, chunk: Subset) -> str:
        """Where the chunk's mask is kept."""
        numbers, part = list(self.passes.touching(chunk)), self.tiling.clip.part_in(chunk.window)
        where = (self._plan.grid.model_dump(), chunk.window, part and part.wkb_hex, len(numbers))
        evidence = [
            list(map(self.evidence.keys(mask, tile).get, numbers))
            for tile in self.tiling.tiles_for(chunk)
            for mask in self._classifiers
        ]
        decisions = [mask.decision.identity for mask in self.used], self._needed
        clean_up = (self._buffer, self._specks, self._metres, self._reach) if self._reach else None
        shadows = list(map(self._shadow_steps, numbers)) if self._dark else None
        return make_key("masks", _VERSION, where, evidence, decisions, clean_up, shadows)

    def has(self, chunk: Subset) -> bool:
        return self._store.has(self.key(chunk))

    def _own_part(self, chunk: Subset) -> tuple[slice, slice]:
        """The slices that pick a chunk out of an array that has its surroundings too."""
        return chunk.window.within(chunk.window.grown(self._reach))

    def _buffered(self, rejected: np.ndarray) -> np.ndarray:
        return grow(rejected, self._buffer, self._metres)

    def _decided(
        self, mask: Mask, chunk: Subset, number: int, decide: Callable[[Evidence], np.ndarray]
    ) -> np.ndarray:
        """What ``decide`` makes of the evidence, on the chunk and as far as clean-up reaches."""
        window = chunk.window.grown(self._reach)
        classes = np.full(window.shape, NO_CLASS, np.uint8)
        for tile in self.tiling.tiles_for(chunk):
            shared = tile.window.overlap(window)
            if shared and number in self.evidence.keys(mask, tile):
                evidence, covered = self.evidence.load(mask, tile, number, shared)
                classes[shared.within(window)] = decide(evidence)[shared.within(covered)]
        return classes

    def _combined(self, chunk: Subset, number: int, described: bool = False) -> _Combined:
        if not self.used:
            shape = chunk.window.grown(self._reach).shape
            return _Combined([], np.ones(shape, bool), np.zeros(shape, bool))
        classes, votes = [], []
        for mask in self.used:
            decide = partial(mask.decision.classes, described=described)
            classes.append(self._decided(mask, chunk, number, decide))
            votes.append(_is_any(classes[-1], mask.decision.rejects))
        seen, rejected = classes[0] != NO_CLASS, votes[0]
        if len(votes) > 1:
            seen = np.maximum.reduce(classes) != NO_CLASS
            rejected = np.add.reduce(np.array(votes, np.uint8), dtype=np.uint8) >= self._needed
        rejected = drop_specks(rejected, self._specks, self._metres)
        if not self._dark:
            return _Combined(classes, seen, rejected)
        cloud = rejected & np.any([_is_any(each, (CLOUD, THIN_CLOUD)) for each in classes], axis=0)
        dark = self._decided(self._dark, chunk, number, self._dark.decision.classes) == SHADOW
        cast = project(cloud, self._shadow_steps(number)) & dark & ~rejected
        return _Combined(classes, seen, rejected | cast, cast)

    def make(self, chunk: Subset) -> Stored:
        """The chunk's mask: for each pass a bit a pixel, set where it is clear in the region."""
        if stored := self._store.get(key := self.key(chunk)):
            return stored
        inside, own = self.tiling.clip.inside(chunk.window), self._own_part(chunk)
        bits, seen_pixels, clear_pixels = {}, [], []
        for place, number in enumerate(self.passes.touching(chunk)):
            combined = self._combined(chunk, number)
            seen = combined.seen[own] if inside is None else combined.seen[own] & inside
            clear = seen > self._buffered(combined.rejected)[own]
            bits[str(place)] = np.packbits(clear)
            seen_pixels.append(int(np.count_nonzero(seen)))
            clear_pixels.append(int(np.count_nonzero(clear)))
        return self._store.put(key, {"seen": seen_pixels, "clear": clear_pixels}, bits)

    def clear(self, chunk: Subset, number: int) -> np.ndarray:
        """bool (rows, columns), for one pass that touches the chunk."""
        place = list(self.passes.touching(chunk)).index(number)
        return clear_pixels(self.make(chunk), place, chunk.window)

    def pixel_counts(self, chunk: Subset) -> dict[int, tuple[int, int]]:
        """By pass number, how many of the region's pixels in the chunk it saw, and has clear."""
        record = self.make(chunk).record
        counts = zip(record["seen"], record["clear"], strict=True)
        return dict(zip(self.passes.touching(chunk), counts, strict=True))

    def _clear_shares(self, period: int) -> dict[int, float]:
        totals: dict[int, np.ndarray] = {}
        for chunk in self.tiling.chunks(period):
            for number, pixels in self.pixel_counts(chunk).items():
                totals[number] = totals.get(number, 0) + np.array(pixels)
        return {number: float(clear / max(seen, 1)) for number, (seen, clear) in totals.items()}

    def cloud_distance(self, chunk: Subset, number: int) -> np.ndarray:
        """float64 (rows, columns): metres to the nearest rejected pixel, in the rules' reach."""
        from scipy.ndimage import distance_transform_edt

        rejected = self._buffered(self._combined(chunk, number).rejected)
        if not rejected.any():
            return np.full(chunk.window.shape, np.inf)
        return distance_transform_edt(~rejected, self._metres[::-1])[self._own_part(chunk)]

    def left_out(self, chunk: Subset, number: int) -> tuple[np.ndarray, np.ndarray]:
        """bool twice, as far round as bilinear draws: what the masks reject, and what they miss."""
        combined = self._combined(chunk, number)
        own = chunk.window.grown(self._plan.interpolated).within(chunk.window.grown(self._reach))
        return combined.rejected[own], ~combined.seen[own]

    def gaps(self, chunk: Subset) -> np.ndarray:
        """bool (rows, columns): the region's pixels that some pass saw, and none has clear."""
        mask, inside = self.make(chunk), self.tiling.clip.inside_or_all(chunk.window)
        unclear = inside.copy()
        for place in range(len(mask.record["seen"])):
            unclear &= ~clear_pixels(mask, place, chunk.window)
        if np.count_nonzero(inside) in mask.record["seen"]:
            return unclear
        unseen = unclear.copy()
        for number, (seen, clear) in self.pixel_counts(chunk).items():
            if seen > clear and unseen.any():
                unseen &= ~self._combined(chunk, number, described=True).seen[self._own_part(chunk)]
        return unclear & ~unseen

    def classes(self, chunk: Subset, number: int) -> np.ndarray:
        """uint8 (rows, columns): one pass's classes, after combining and clean-up.

        A rejected pixel has the worst class that any mask gave it. The buffer takes the class of
        what it surrounds, cloud before shadow.
        """
        combined = self._combined(chunk, number, described=True)
        classes = np.full(combined.seen.shape, CLEAR, np.uint8)
        for code in BY_SEVERITY[2:]:
            given = np.any([each == code for each in combined.classes], axis=0)
            classes[given & combined.rejected if code in CLOUDY else given & combined.seen] = code
        if combined.cast is not None:
            classes[combined.cast] = SHADOW
        free = ~combined.rejected
        for code in BY_SEVERITY[2:] if self._buffer else ():
            classes[free & self._buffered(combined.rejected & (classes == code))] = code
        classes[~combined.seen] = NO_CLASS
        classes, inside = classes[self._own_part(chunk)], self.tiling.clip.inside(chunk.window)
        return classes if inside is None else np.where(inside, classes, np.uint8(NO_CLASS))

    def classes_key(self, chunk: Subset) -> str:
        return make_key("classes", self.key(chunk))

    def has_classes(self, chunk: Subset) -> bool:
        return self._store.has(self.classes_key(chunk))

    def make_classes(self, chunk: Subset) -> Stored:
        """The chunk's classes, for each pass that touches it, in order."""
        if stored := self._store.get(key := self.classes_key(chunk)):
            return stored
        numbers = enumerate(self.passes.touching(chunk))
        return self._store.put(key, {}, {str(at): self.classes(chunk, n) for at, n in numbers})

    def judge(self, pixel: Subset, number: int) -> Judgement:
        """For a window of one pixel. It is kept exactly where ``make`` has it clear."""
        combined, own = self._combined(pixel, number), self._own_part(pixel)
        seen = combined.seen[own].item() and self.tiling.clip.inside_or_all(pixel.window).item()
        rejected = self._buffered(combined.rejected)[own].item()
        is_buffer = rejected and not combined.rejected[own].item()
        return Judgement(self.classes(pixel, number).item(), seen and not rejected, is_buffer)

    def percent_clear(self, chunk: Subset, number: int) -> np.ndarray:
        """uint8 (rows, columns): a pass's probability of clear before any clean-up, or NO_CLASS.

        Of several masks, it is that of the one whose vote decides.
        """
        percents = [
            self._decided(mask, chunk, number, mask.decision.percent_clear)[self._own_part(chunk)]
            for mask in self.used
        ]
        ordered = np.sort(percents or [np.full(chunk.window.shape, 100, np.uint8)], axis=0)
        percent = np.where(
            ordered[-1] == NO_CLASS, ordered[-1], ordered[min(self._needed, len(ordered)) - 1]
        )
        return np.where(self.tiling.clip.inside_or_all(chunk.window), percent, np.uint8(NO_CLASS))
