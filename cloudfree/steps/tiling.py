"""The geometry of a run: its region, its chunks, the tiles that masks judge, and its sample."""

import math
from collections.abc import Callable, Iterable, Sequence
from functools import cached_property
from typing import NamedTuple, TypeVar

import numpy as np
import shapely
from affine import Affine
from rasterio.features import rasterize

from cloudfree.geo.grid import Window
from cloudfree.geo.region import polygons
from cloudfree.steps.plan import Plan

T = TypeVar("T")

# Edge tiles are classified this far beyond the image, so that a new buffer can reuse them.
_MARGIN = 64
_RASTERISED = 2048  # pixels a side, at once
#: The assessment's sample is square patches of this side, evenly spread over the region.
_PATCH_SIDE = 16
#: With many passes there are fewer pixels, so that the sample keeps within its bytes.
_MOST_PIXELS, _MOST_BYTES = 65_536, 200 * 2**20


class Subset(NamedTuple):
    """A window in one period: a chunk or a tile, as a step is given it."""

    period: int
    window: Window


#: Chunks or tiles that are worked on together.
Batch = tuple[Subset, ...]


def spread(squares: Sequence[T], most: int) -> list[T]:
    """At most so many of a region's squares, which come row by row, from all over it."""
    # The golden ratio spreads them over both rows and columns, whatever the region's width.
    places = {int((n * 0.618034 + 0.3) % 1 * len(squares)) for n in range(most)}
    return list(squares) if len(squares) <= most else [squares[place] for place in sorted(places)]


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


class Tiling:
    """The chunks and tiles of a plan. ``reach`` is how many pixels away a cloud can matter.

    ``passes_at`` gives the numbers of the passes that may touch a window, whatever scenes fail.
    """

    def __init__(
        self, plan: Plan, reach: int, passes_at: Callable[[Window], Iterable[int]]
    ) -> None:
        self._plan, self._reach, self._passes_at = plan, reach, passes_at
        self.clip = Clip(plan.window, plan.clip, plan.covered)
        self.sample = SampleLayout(plan, self.clip)

    @cached_property
    def chunk_windows(self) -> list[Window]:
        """Those that hold any of the region and that a scene may touch, and at least one."""
        plan, own = self._plan, len(self._plan.passes)
        squares = self.clip.squares(plan.chunk)
        touched = [each for each in squares if min(self._passes_at(each), default=own) < own]
        corner = Window(*plan.window[:2], plan.window.top + 1, plan.window.left + 1)
        return touched or squares[:1] or [corner]

    @cached_property
    def untouched_pixels(self) -> int:
        """Those of the region that lie in no chunk, because no scene is there."""
        image, count = self._plan.window, self.clip.pixels_in
        if (
            sum(each.shape[0] * each.shape[1] for each in self.chunk_windows)
            == image.shape[0] * image.shape[1]
        ):
            return 0
        return max(count(image) - sum(map(count, self.chunk_windows)), 0)

    @cached_property
    def _is_chunk(self) -> frozenset[Window]:
        return frozenset(self.chunk_windows)

    @cached_property
    def _tile_windows(self) -> list[Window]:
        return list(filter(None, map(self._widened, self.clip.squares(self._plan.tile))))

    def chunks(self, period: int) -> list[Subset]:
        """The period's chunks that hold any of the region."""
        return [Subset(period, window) for window in self.chunk_windows]

    def all_chunks(self) -> list[Subset]:
        """Those of every period that gets an image."""
        return [chunk for period in self._plan.made for chunk in self.chunks(period)]

    def chunks_in(self, period: int, window: Window) -> list[Subset]:
        """Those of them that meet a window."""
        near = window.aligned(self._plan.chunk).overlap(self._plan.window)
        squares = near.squares(self._plan.chunk) if near else []
        return [Subset(period, each) for each in squares if each in self._is_chunk]

    def series(self, window: Window) -> list[Subset]:
        """A window's chunk in each period that gets an image."""
        return [Subset(period, window) for period in self._plan.made]

    def around(self, chunk: Subset) -> list[Subset]:
        """The chunk's window in each period that has a pass which its fit through time may use."""
        numbers = self._plan.periods[chunk.period].around
        return [
            Subset(n, chunk.window)
            for n in dict.fromkeys(self._plan.period_of[each] for each in numbers)
        ]

    def tiles(self, period: int) -> list[Subset]:
        """The period's tiles that hold any of the region."""
        return [Subset(period, window) for window in self._tile_windows]

    def tiles_for(self, chunk: Subset) -> list[Subset]:
        """The tiles whose classes a chunk's mask depends on, its own first.

        Tiles have a size of their own, so that no mask's result can depend on ``--chunk``. Those at
        the image's edge go on beyond it.
        """
        side, own = self._plan.tile, chunk.window
        near = own.grown(self._reach).aligned(side).overlap(self._plan.window) or own
        own_first = sorted(near.squares(side), key=lambda each: not each.overlap(own))
        return [Subset(chunk.period, each) for each in map(self._widened, own_first) if each]

    def base_tile(self, tile: Subset) -> Subset:
        """The larger tile round this one, on which a mask that compares passes reads them."""
        image = self._plan.window
        own = tile.window.overlap(image)
        whole = own and own.aligned(self._plan.base_tile).overlap(image)
        return Subset(tile.period, (whole and self._widened(whole)) or tile.window)

    def _widened(self, tile: Window) -> Window | None:
        image = self._plan.window
        outer = image.grown(max(1, -(-self._reach // _MARGIN)) * _MARGIN)
        edges = (
            far if own == edge else own for own, edge, far in zip(tile, image, outer, strict=True)
        )
        return Window(*edges).overlap(self._plan.covered)
