"""Where the assessment's sample lies: small square patches, evenly spread over the region."""

import math

import numpy as np

from cloudfree.geo.grid import Window
from cloudfree.plan import Plan
from cloudfree.steps.clip import Clip

_PATCH_SIDE = 16
#: With many passes there are fewer pixels, so that the sample keeps within its bytes.
_MOST_PIXELS, _MOST_BYTES = 65_536, 200 * 2**20


class SampleLayout:
    """Chunks keep these pixels of their stacks, so that assessing needs no second read."""

    def __init__(self, plan: Plan, clip: Clip) -> None:
        self._clip, image = clip, plan.covered.overlap(plan.window) or plan.window
        area = min(clip.area, image.shape[0] * image.shape[1])
        passes = max(len(period.around or period.passes) for period in plan.periods)
        most = min(_MOST_PIXELS, _MOST_BYTES / (passes * (4 * len(plan.planes) + 24)))
        self._spacing = _PATCH_SIDE << max(0, math.ceil(math.log2(max(area / most, 1)) / 2))
        # A patch is in the middle of its square, or of the image if that is narrower.
        margins = (max(min(self._spacing, side) - _PATCH_SIDE, 0) // 2 for side in image.shape)
        self._firsts = [
            (edge + margin) % self._spacing for edge, margin in zip(image[:2], margins, strict=True)
        ]

    @property
    def identity(self) -> tuple[int, list[int]]:
        """The spacing of the patches, and the first row and column."""
        return self._spacing, self._firsts

    def pixels_in(self, window: Window) -> tuple[np.ndarray, np.ndarray]:
        """The rows and columns of the window's sampled pixels, which lie in the region."""
        lines = []
        for axis, first in enumerate(self._firsts):
            every = np.arange(window[axis], window[axis + 2])
            lines.append(every[(every - first) % self._spacing < _PATCH_SIDE])
        rows, cols = (each.ravel() for each in np.meshgrid(*lines, indexing="ij"))
        inside = self._clip.inside(window)
        kept = slice(None) if inside is None else inside[rows - window.top, cols - window.left]
        return rows[kept], cols[kept]
