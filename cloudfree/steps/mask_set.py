"""A job's masks, with how they are combined and cleaned up."""

from collections.abc import Collection, Sequence
from typing import Any

import numpy as np

from cloudfree.geo.grid import Window
from cloudfree.masks import Mask
from cloudfree.masks.cleanup import drop_specks, grow, reach
from cloudfree.masks.quality import LayerMask
from cloudfree.masks.shadows import DarkGround
from cloudfree.plan import Plan
from cloudfree.rules import Rule
from cloudfree.sensors import SENSORS
from cloudfree.sensors.classes import CLOUD, CLOUDY, NO_CLASS


def is_any(classes: np.ndarray, wanted: Collection[int]) -> np.ndarray:
    """bool, like uint8 ``classes``: where the class is one of those wanted."""
    if CLOUDY.issubset(wanted):  # they are consecutive codes, which takes one comparison
        found, wanted = (classes - np.uint8(CLOUD)) < len(CLOUDY), set(wanted) - CLOUDY
    else:
        found = np.zeros(classes.shape, bool)
    for code in wanted:
        found |= classes == code
    return found


class MaskSet:
    """Distances are in metres. The ``rules`` matter only for how far they look for clouds."""

    def __init__(self, plan: Plan, masks: Sequence[Mask], rules: Sequence[Rule]) -> None:
        job = plan.job
        self.masks, self._combine = masks, job.combine
        #: How many masks must reject a pixel.
        self._needed = {"any": 1, "all": len(masks), "majority": len(masks) // 2 + 1}[job.combine]
        self.buffer = job.buffer or 0
        self._specks = 0 if job.buffer == 0 else job.specks
        #: A pixel's width and height.
        self.metres = plan.grid.metres(plan.window)
        #: With ``--project-shadows``, the mask that finds where a shadow could lie.
        self.dark = DarkGround() if job.project_shadows and masks else None
        #: Every mask whose evidence is stored.
        self.classifiers = [*masks, *filter(None, [self.dark])]
        #: Whether they all go by a quality layer, and read no band.
        self.is_quick = all(isinstance(mask, LayerMask) for mask in self.classifiers)
        layers = (layer for mask in masks for layer in mask.layers)
        #: The quality layer that settles which scene of a pass owns a pixel.
        self.quality_layer = next(filter(SENSORS[plan.sensor].quality_layer, layers), None)
        shadows = job.project_shadows + 2 * max(self.metres) if job.project_shadows else 0
        farthest = self.buffer + self._specks + 1.02 * shadows + max(rule.reach for rule in rules)
        #: How far, in pixels, a cloud can affect the mask.
        self.reach = reach(farthest, self.metres) + plan.interpolated if masks else 0

    @property
    def identity(self) -> tuple[Any, Any, Any]:
        """The settings of each mask, of their combining, and of the clean-up. JSON-like."""
        return (
            [(mask.settings, sorted(mask.rejects)) for mask in self.masks],
            self._combine if len(self.masks) > 1 else None,
            (self.buffer, self._specks, self.metres, self.reach) if self.reach else None,
        )

    def vote(self, classes: Sequence[np.ndarray]) -> tuple[np.ndarray, np.ndarray]:
        """From each mask's uint8 (rows, columns) classes, bool twice: observed, and rejected.

        Specks are dropped from what is rejected, and the buffer is not yet added.
        """
        votes = [is_any(each, mask.rejects) for each, mask in zip(classes, self.masks, strict=True)]
        seen, rejected = classes[0] != NO_CLASS, votes[0]
        if len(votes) > 1:
            seen = np.maximum.reduce(classes) != NO_CLASS
            rejected = np.add.reduce(np.array(votes, np.uint8), dtype=np.uint8) >= self._needed
        return seen, drop_specks(rejected, self._specks, self.metres)

    def percent_clear(self, percents: Sequence[np.ndarray]) -> np.ndarray:
        """From each mask's uint8 probability of clear, that of the mask whose vote decides."""
        ordered = np.sort(percents, axis=0)
        return np.where(ordered[-1] == NO_CLASS, ordered[-1], ordered[self._needed - 1])

    def buffered(self, rejected: np.ndarray) -> np.ndarray:
        """bool (rows, columns), grown by ``--buffer``."""
        return grow(rejected, self.buffer, self.metres)

    def own_part(self, window: Window) -> tuple[slice, slice]:
        """The slices that pick a window out of an array that goes ``reach`` pixels beyond it."""
        return window.within(window.grown(self.reach))
