"""How much each clear observation counts in a fit through time."""

from dataclasses import replace
from itertools import combinations

import numpy as np

from cloudfree.geo.grid import Window
from cloudfree.rasters.filters import box_mean
from cloudfree.rasters.kernels import look_up
from cloudfree.rules.whittaker import Series
from cloudfree.steps.masking import clear_pixels, make_mask, percent_clear
from cloudfree.steps.tiling import Subset
from cloudfree.steps.workspace import Workspace

#: Weight rises over this many pixels from a cloud's edge. With no such feather, the outline of
#: every cloud would show in the fits of the days round it.
_FEATHER = 12
#: Of 255, at the edge itself. Where no other observation is near, this one still decides.
_LEAST = 5
_BY_PERCENT = (255 * (np.minimum(np.arange(256), 100) / 100) ** 2).astype(np.uint8)


def feathered(workspace: Workspace, chunk: Subset) -> Subset:
    """The chunk with the surroundings whose mask decides the weights, on it and one pixel round."""
    window = chunk.window.grown(_FEATHER + 1).overlap(workspace.plan.window) or chunk.window
    return Subset(chunk.period, window)


class Weights:
    """Those of one period's passes on a ``window``, which is the chunk's or one pixel larger."""

    def __init__(self, workspace: Workspace, chunk: Subset, window: Window) -> None:
        self._workspace, self._own = workspace, Subset(chunk.period, window)
        self._around = around = feathered(workspace, chunk)
        self._mask, self._places = (
            make_mask(workspace, around),
            [*workspace.passes.touching(around)],
        )
        self._outside = ~workspace.clip.inside_or_all(around.window)

    def of(self, number: int) -> np.ndarray:
        """uint8 (rows, columns): 0 unless clear, and else the square of the probability of clear.

        That is 255 for a certainty, and less near a cloud.
        """
        around, part = self._around.window, self._own.window.within(self._around.window)
        clear = clear_pixels(self._mask, self._places.index(number), around)
        weights = clear[part] * np.uint8(255)
        if not weights.any():
            return weights
        if any(mask.has_threshold for mask in self._workspace.masking.masks):
            weights = look_up(_BY_PERCENT, percent_clear(self._workspace, self._own, number))
        if not (harmless := clear | self._outside).all():
            # Beside a straight edge, half of the square is clear.
            ramp = np.maximum(2 * box_mean(harmless, _FEATHER)[part] - 1, 0)
            weights = (ramp * ramp * weights + np.float32(0.5)).astype(np.uint8)
        return np.maximum(weights, np.uint8(_LEAST)) * clear[part]


def latest_of_each_day(series: Series) -> Series:
    """For ``--one-a-day``: an observation has no weight where a later one of its day has any."""
    weights = series.weights.copy()
    for (place, day), (later, same) in combinations(
        zip(series.places, series.days, strict=True), 2
    ):
        if day == same:
            weights[place] *= series.weights[later] == 0
    return replace(series, weights=weights)
