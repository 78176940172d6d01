"""Which source pixel lies under each output pixel: nearest-neighbour resampling.

GDAL's warper approximates the projection afresh for every window, so its choice of pixel can change
with the chunk size. Here it depends on nothing but the pixel's place in the grid.
"""

import threading
from abc import ABC, abstractmethod
from functools import lru_cache
from itertools import pairwise, product

import numpy as np
from affine import Affine

from cloudfree.geo.crs import parse_crs, same_crs, transformer
from cloudfree.geo.extent import Extent
from cloudfree.geo.grid import Grid, Window
from cloudfree.io.compiled import kernel
from cloudfree.rasters.base import Block
from cloudfree.rasters.kernels import pick_lines, pick_pixels

# A centre exactly on an edge goes right or down, whatever the last bit of the arithmetic says.
TIE = 1e-6
_KNOTS = 16  # output pixels between exactly projected points
_TOLERANCE = 0.01  # source pixels
_BAND = 64  # rows projected at once, which stay in the processor's cache
_PLACING = threading.Lock()

Slices = tuple[slice, slice]


class Placement(ABC):
    """Maps a window of the output to ``source``, a window of a raster."""

    source: Window
    #: The output is ``source`` itself, pixel for pixel.
    identical = False

    @abstractmethod
    def gather(self, values: np.ndarray, fill: int, out: np.ndarray) -> None:
        """Fill ``out`` from 16-bit ``values`` that cover ``source``; ``fill`` lies beyond it."""

    @abstractmethod
    def blocks(self, block: tuple[int, int], wanted: np.ndarray | None) -> list[Block]:
        """The source blocks of that shape which lie under the wanted output pixels."""


class _Aligned(Placement):
    """Rows map to rows and columns to columns. Indices outside the raster are -1."""

    def __init__(self, rows: np.ndarray, cols: np.ndarray) -> None:
        self._rows, self._cols = rows, cols
        self._parts: dict[tuple[int, int], dict[Block, Slices]] = {}
        self.source = _span(rows[rows >= 0], cols[cols >= 0])
        self.identical = all(each[0] >= 0 and (np.diff(each) == 1).all() for each in (rows, cols))

    def gather(self, values: np.ndarray, fill: int, out: np.ndarray) -> None:
        rows, cols = self._rows - self.source.top, self._cols - self.source.left
        pick_lines(values.view(np.uint16), rows, cols, fill & 0xFFFF, out.view(np.uint16))

    def blocks(self, block: tuple[int, int], wanted: np.ndarray | None) -> list[Block]:
        if block not in self._parts:
            self._parts[block] = {
                (row, col): (down, across)
                for row, down in _runs(self._rows // block[0])
                for col, across in _runs(self._cols // block[1])
            }
        parts = self._parts[block].items()
        return [each for each, part in parts if wanted is None or wanted[part].any()]


def _runs(numbers: np.ndarray) -> list[tuple[int, slice]]:
    starts = [0, *(np.flatnonzero(np.diff(numbers)) + 1), numbers.size]
    return [(int(numbers[a]), slice(a, b)) for a, b in pairwise(starts) if numbers[a] >= 0]


class Scattered(Placement):
    """Each output pixel has a source pixel of its own."""

    def __init__(self, rows: np.ndarray, cols: np.ndarray, inside: np.ndarray) -> None:
        self.source = _span(rows[inside], cols[inside])
        flat = (rows - self.source.top) * self.source.shape[1] + (cols - self.source.left)
        self._flat = np.where(inside, flat, -1).astype(np.int32, copy=False)
        self._parts: dict[tuple[int, int], dict[Block, tuple[Slices, np.ndarray]]] = {}
        self._lock = threading.Lock()

    def gather(self, values: np.ndarray, fill: int, out: np.ndarray) -> None:
        assert out.flags.c_contiguous
        source, target = values.ravel().view(np.uint16), out.reshape(-1).view(np.uint16)
        pick_pixels(source, self._flat.reshape(-1), fill & 0xFFFF, target)

    def _by_block(self, block: tuple[int, int]) -> dict[Block, tuple[Slices, np.ndarray]]:
        """For each block, the box round the output pixels that it gives, and those pixels."""
        top, left, bottom, right = self.source
        down, across = np.arange(top, bottom) // block[0], np.arange(left, right) // block[1]
        blocks = list(product(np.unique(down).tolist(), np.unique(across).tolist()))
        of_source = np.add.outer(
            (down - down[0]) * (across[-1] + 1 - across[0]), across - across[0], dtype=np.int32
        )
        numbers = np.empty_like(self._flat)
        boxes = np.tile(np.array([*numbers.shape, 0, 0]), (len(blocks), 1))
        _number_blocks(self._flat, of_source.reshape(-1), numbers, boxes)
        found = {n: np.s_[a:c, b:d] for n, (a, b, c, d) in enumerate(boxes.tolist()) if c}
        return {blocks[n]: (box, numbers[box] == n) for n, box in found.items()}

    def blocks(self, block: tuple[int, int], wanted: np.ndarray | None) -> list[Block]:
        with self._lock:
            if block not in self._parts:
                self._parts[block] = self._by_block(block)
        parts = self._parts[block].items()
        return [each for each, (box, own) in parts if wanted is None or _meet(wanted[box], own)]


@kernel
def _number_blocks(
    places: np.ndarray, of_source: np.ndarray, numbers: np.ndarray, boxes: np.ndarray
) -> None:
    """Give each pixel its block's number, or -1, and grow that block's box to hold it."""
    for row in range(len(places)):
        for col in range(places.shape[1]):
            numbers[row, col] = n = of_source[places[row, col]] if places[row, col] >= 0 else -1
            if n >= 0:
                boxes[n, 0], boxes[n, 1] = min(boxes[n, 0], row), min(boxes[n, 1], col)
                boxes[n, 2], boxes[n, 3] = row + 1, max(boxes[n, 3], col + 1)


def _meet(one: np.ndarray, other: np.ndarray) -> bool:
    """Whether two bool (rows, columns) share a pixel, which a few rows mostly settle."""
    return bool((one[::32] & other[::32]).any() or (one & other).any())


def _span(rows: np.ndarray, cols: np.ndarray) -> Window:
    return Window(int(rows.min()), int(cols.min()), int(rows.max()) + 1, int(cols.max()) + 1)


def source_position(grid: Grid, extent: Extent, rows: np.ndarray, cols: np.ndarray) -> np.ndarray:
    """float64 (2, ...): the row and column in ``extent`` of positions in the grid."""
    x, y = grid.to_map(*np.broadcast_arrays(rows, cols))
    if not same_crs(grid.crs, extent.crs):
        x, y = transformer(grid.crs, extent.crs).transform(x, y)
    with np.errstate(invalid="ignore"):
        if parse_crs(extent.crs).is_geographic:
            x = x - 360 * np.round((x - (extent.bounds[0] + extent.bounds[2]) / 2) / 360)
        a, b, _, d, e, _ = (~Affine(*extent.transform))[:6]
        x, y = x - extent.transform[2], y - extent.transform[5]
        return np.stack([d * x + e * y, a * x + b * y])


@kernel
def _between_knots(knots: np.ndarray, out: np.ndarray) -> None:
    for row in range(len(out)):
        above, below, line = knots[row // _KNOTS], knots[row // _KNOTS + 1], out[row]
        down = row % _KNOTS / _KNOTS
        for knot in range(above.size - 1):
            left = above[knot] + (below[knot] - above[knot]) * down
            right = above[knot + 1] + (below[knot + 1] - above[knot + 1]) * down
            for step in range(_KNOTS):
                line[np.uintp(knot * _KNOTS + step)] = left + (right - left) * (step / _KNOTS)


def _projected(grid: Grid, extent: Extent, window: Window) -> np.ndarray:
    """Source positions, interpolated between knots wherever that is true to the projection."""
    outer = window.aligned(_KNOTS)
    rows = np.arange(outer.top, outer.bottom + 1, _KNOTS)[:, None] + 0.5
    cols = np.arange(outer.left, outer.right + 1, _KNOTS) + 0.5
    knots = source_position(grid, extent, rows, cols)
    middles = source_position(grid, extent, rows[:-1] + _KNOTS / 2, cols[:-1] + _KNOTS / 2)
    positions, half = np.empty((2, *outer.shape)), _KNOTS // 2
    for own, between in zip(knots, positions, strict=True):
        _between_knots(np.ascontiguousarray(own), between)
    with np.errstate(invalid="ignore"):
        true = (np.abs(positions[:, half::_KNOTS, half::_KNOTS] - middles) <= _TOLERANCE).all(
            axis=0
        )
    if not true.all():
        row, col = np.nonzero(np.repeat(np.repeat(~true, _KNOTS, axis=0), _KNOTS, axis=1))
        exact = source_position(grid, extent, row + outer.top + 0.5, col + outer.left + 0.5)
        positions[:, row, col] = exact
    return positions[:, *window.within(outer)]


def _pixel(position: np.ndarray, size: int) -> np.ndarray:
    position = np.floor(position + TIE)
    return np.where((position >= 0) & (position < size), position, -1).astype(np.int32)


def place(grid: Grid, window: Window, extent: Extent) -> Placement | None:
    """How ``window`` lies on a raster, or None where the two do not meet."""
    with _PLACING:  # or every download thread would work the same one out
        return _place(grid, window, extent)


def _is_upright(grid: Grid, extent: Extent) -> bool:
    return same_crs(grid.crs, extent.crs) and extent.transform[1] == extent.transform[3] == 0


def source_positions(grid: Grid, window: Window, extent: Extent) -> tuple[np.ndarray, np.ndarray]:
    """float64 rows and columns in ``extent`` of the window's centres, which broadcast together."""
    if not _is_upright(grid, extent):
        rows, cols = _projected(grid, extent, window)
        return np.ascontiguousarray(rows), np.ascontiguousarray(cols)
    zero = np.zeros(1)
    down = source_position(grid, extent, np.arange(window.top, window.bottom) + 0.5, zero)
    across = source_position(grid, extent, zero, np.arange(window.left, window.right) + 0.5)
    return down[0][:, None], across[1][None]


@lru_cache(maxsize=12)
def _place(grid: Grid, window: Window, extent: Extent) -> Placement | None:
    height, width = extent.shape
    if _is_upright(grid, extent):
        down, across = source_positions(grid, window, extent)
        rows, cols = _pixel(down[:, 0], height), _pixel(across[0], width)
        return _Aligned(rows, cols) if rows.max() >= 0 and cols.max() >= 0 else None
    rows, cols = np.empty((2, *window.shape), np.int32)
    for top in range(window.top, window.bottom, _BAND):
        part = window._replace(top=top, bottom=min(top + _BAND, window.bottom))
        positions, own = _projected(grid, extent, part), part.within(window)
        rows[own], cols[own] = _pixel(positions[0], height), _pixel(positions[1], width)
    inside = (rows >= 0) & (cols >= 0)
    return Scattered(rows, cols, inside) if inside.any() else None
