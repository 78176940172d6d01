"""The geometry of a run: its chunks, and the tiles whose classes each chunk's mask needs."""

from collections.abc import Callable, Iterable, Sequence
from functools import cached_property
from typing import NamedTuple, TypeVar

from cloudfree.geo.grid import Window
from cloudfree.plan import Plan
from cloudfree.steps.clip import Clip

T = TypeVar("T")

# Edge tiles are classified this far beyond the image, so that a new buffer can reuse them.
_MARGIN = 64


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


class Tiling:
    """``reach`` is how far, in pixels, a cloud can affect the mask.

    ``passes_at`` gives the numbers of the passes that may touch a window, whatever scenes fail.
    """

    def __init__(
        self, plan: Plan, clip: Clip, reach: int, passes_at: Callable[[Window], Iterable[int]]
    ) -> None:
        self._plan, self._clip, self._reach, self.passes_at = plan, clip, reach, passes_at

    @cached_property
    def chunk_windows(self) -> list[Window]:
        """Those that hold any of the region and that a scene may touch, and at least one."""
        plan, own = self._plan, len(self._plan.passes)
        squares = self._clip.squares(plan.chunk)
        touched = [each for each in squares if min(self.passes_at(each), default=own) < own]
        corner = Window(*plan.window[:2], plan.window.top + 1, plan.window.left + 1)
        return touched or squares[:1] or [corner]

    @cached_property
    def untouched_pixels(self) -> int:
        """Those of the region that lie in no chunk, because no scene is there."""
        image, count = self._plan.window, self._clip.pixels_in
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
        return list(filter(None, map(self._widened, self._clip.squares(self._plan.tile))))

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
