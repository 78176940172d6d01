"""Which pixels of the image lie in the region."""

import numpy as np
import shapely
from affine import Affine
from rasterio.features import rasterize

from cloudfree.geo.grid import Window
from cloudfree.geo.region import polygons

_RASTERISED = 2048  # pixels a side, at once


def _box(window: Window) -> shapely.Polygon:
    return shapely.box(window.left, window.top, window.right, window.bottom)


class Clip:
    """``region`` is hexadecimal WKB in (column, row), or None where it is the whole ``image``.

    Scenes reach no further than the window ``covered``.
    """

    def __init__(self, image: Window, region: str | None, covered: Window) -> None:
        #: The part of the image that scenes may reach, with a pixel to spare for rounding.
        self.covered = covered.grown(1).overlap(image) or image._replace(
            bottom=image.top + 1, right=image.left + 1
        )
        self._image, self._region = image, shapely.from_wkb(region) if region else None
        shapely.prepare(self._region)

    @property
    def area(self) -> float:
        """In pixels."""
        return self._region.area if self._region else self._image.shape[0] * self._image.shape[1]

    def squares(self, side: int) -> list[Window]:
        """The image's squares of this side that hold any of the region, where scenes may be."""
        windows = (self.covered.aligned(side).overlap(self._image) or self.covered).squares(side)
        if self._region is None:
            return windows
        meeting = shapely.intersects(self._region, [_box(each) for each in windows])
        return [each for each, meets in zip(windows, meeting, strict=True) if meets]

    def pixels_in(self, window: Window) -> int:
        """How many of the region's pixels a window has. Only its edge is looked at closely."""
        part = self.part_in(window)
        if part is None or part.is_empty:
            return window.shape[0] * window.shape[1] * (part is None)
        if max(window.shape) <= _RASTERISED:
            return int(np.count_nonzero(self.inside_or_all(window)))
        return sum(map(self.pixels_in, window.squares(max(window.shape) // 2)))

    def part_in(self, window: Window) -> shapely.Geometry | None:
        """The part of the region in a window, or None if the window lies wholly inside."""
        if self._region is None or self._region.contains(_box(window)):
            return None
        return self._region.intersection(_box(window.grown(2)))

    def inside(self, window: Window) -> np.ndarray | None:
        """bool (rows, columns): the pixels whose centres lie in the region. None for all."""
        part = self.part_in(window)
        if part is None:
            return None
        if part.area == 0:
            return np.zeros(window.shape, bool)
        at = Affine.translation(window.left, window.top)
        # The identity transform would be taken for a missing one.
        nudged = at @ Affine.translation(1e-7, 1e-7)
        return rasterize(polygons(part), window.shape, transform=nudged, dtype="uint8").view(bool)

    def inside_or_all(self, window: Window) -> np.ndarray:
        inside = self.inside(window)
        return np.ones(window.shape, bool) if inside is None else inside
