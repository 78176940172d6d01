"""Bilinear resampling as GDAL's warper does it, but whatever the window."""

import copy
import math
from collections.abc import Iterable
from contextlib import suppress
from functools import lru_cache

import numpy as np

from cloudfree.errors import ReadError
from cloudfree.geo.crs import nominal_metres, same_crs, transformer
from cloudfree.geo.extent import Extent
from cloudfree.geo.grid import Grid, Window, nesting
from cloudfree.io.compiled import kernel
from cloudfree.io.store import Store
from cloudfree.rasters.base import Block
from cloudfree.rasters.opening import read_header
from cloudfree.rasters.placement import TIE, Placement, source_position, source_positions
from cloudfree.sensors.scene import Asset
from cloudfree.sensors.units import NODATA

#: Up to this many source pixels to an output pixel, GDAL takes the nearest four.
_FOUR_PIXELS = 1 / 0.95


@lru_cache(maxsize=256)
def _radii(grid: Grid, extent: Extent) -> tuple[float, float]:
    """How many source rows and columns the weights reach, judged at the raster's middle."""
    left, bottom, right, top = extent.bounds
    x, y = transformer(extent.crs, grid.crs).transform((left + right) / 2, (bottom + top) / 2)
    row, col = (grid.origin[1] - y) / grid.pixel[1], (x - grid.origin[0]) / grid.pixel[0]
    near = source_position(grid, extent, row + np.array([0, 1, 0]), col + np.array([0, 0, 1]))
    down, across = (round(float(np.hypot(*(each[1:] - each[0]))), 6) for each in near)
    return (max(down, 1.0), max(across, 1.0)) if max(down, across) > _FOUR_PIXELS else (1.0, 1.0)


def bilinear_reach(grid: Grid, bands: Iterable[Asset], store: Store) -> int:
    """The most pixels of the grid between one of them and a source pixel that it draws on."""
    extents = set()
    for band in bands:
        with suppress(ReadError):  # the run will leave that scene out
            extents.add(band.extent or read_header(band, store).extent)
    side = nominal_metres(grid.crs, (min(grid.pixel),) * 2)
    reaches = [0.0]
    for extent in (each for each in extents if each and nesting(grid, each) != 1):
        sides = max(nominal_metres(extent.crs, extent.pixel) / side, 1)
        # Another CRS may turn the pixels, and a degree of longitude is half as long at 60 degrees.
        reaches.append(sides * (1 if same_crs(extent.crs, grid.crs) else 2))
    return math.ceil(max(reaches) - 1e-6)


class Bilinear(Placement):
    """A pixel has a value where its nearest source pixel has. Gaps round it take no weight."""

    def __init__(
        self, rows: np.ndarray, cols: np.ndarray, nearest: Window, extent: Extent, grid: Grid
    ) -> None:
        self._rows, self._cols, self._radii = rows, cols, _radii(grid, extent)
        reached = nearest.grown(math.ceil(max(self._radii)))
        self.source = reached.overlap(Window(0, 0, *extent.shape)) or nearest
        self._alone = np.zeros(np.broadcast_shapes(rows.shape, cols.shape), bool)

    def except_at(self, alone: np.ndarray) -> "Bilinear":
        """The pixels of ``alone``, bool (rows, columns), draw only on what lies under them."""
        placement = copy.copy(self)
        placement._alone = np.ascontiguousarray(alone)
        return placement

    def gather(self, values: np.ndarray, fill: int, out: np.ndarray) -> None:
        (top, left, _, _), (down, across) = self.source, self._radii
        _interpolate(values, top, left, self._rows, self._cols, down, across, self._alone, out)

    def _under(self, wanted: np.ndarray) -> Window | None:
        """The part of the raster that the box round the wanted pixels draws on."""
        down, across = (np.flatnonzero(wanted.any(axis)) for axis in (1, 0))
        if not down.size:
            return None
        box = np.s_[down[0] : down[-1] + 1, across[0] : across[-1] + 1]
        inner = (np.broadcast_to(each, wanted.shape)[box] for each in (self._rows, self._cols))
        # A projection keeps a box's edges outermost.
        rows, cols = (np.concatenate([own[0], own[-1], own[:, 0], own[:, -1]]) for own in inner)
        if not np.isfinite(rows + cols).all():
            return self.source
        own = Window(*map(math.floor, (rows.min(), cols.min(), rows.max() + 1, cols.max() + 1)))
        return own.grown(math.ceil(max(self._radii))).overlap(self.source)

    def blocks(self, block: tuple[int, int], wanted: np.ndarray | None) -> list[Block]:
        if not (own := self.source if wanted is None else self._under(wanted)):
            return []
        down = range(own.top // block[0], -(-own.bottom // block[0]))
        across = range(own.left // block[1], -(-own.right // block[1]))
        return [(row, col) for row in down for col in across]


@lru_cache(maxsize=4)
def bilinear(grid: Grid, window: Window, extent: Extent, nearest: Window) -> Bilinear:
    """``nearest`` is the part of the raster that holds the window's nearest pixels."""
    return Bilinear(*source_positions(grid, window, extent), nearest, extent, grid)


@kernel
def _interpolate(
    band: np.ndarray,
    top: int,
    left: int,
    rows: np.ndarray,
    cols: np.ndarray,
    radius_down: float,
    radius_across: float,
    alone: np.ndarray,
    out: np.ndarray,
) -> None:
    """``band`` begins at (top, left). ``rows`` may have one column, and ``cols`` one row."""
    bottom, right = top + band.shape[0], left + band.shape[1]
    takes_four = radius_down == 1 and radius_across == 1
    for i in range(out.shape[0]):
        for j in range(out.shape[1]):
            y, x = rows[i, min(j, rows.shape[1] - 1)], cols[min(i, len(cols) - 1), j]
            out[i, j] = NODATA
            if not (top <= y + TIE < bottom and left <= x + TIE < right):
                continue
            down, across = radius_down, radius_across
            if alone[i, j]:
                down, across = down / 2, across / 2
                if min(down, across) < 1:
                    out[i, j] = band[math.floor(y + TIE) - top, math.floor(x + TIE) - left]
                    continue
            row, col = math.floor(y - 0.5) - top, math.floor(x - 0.5) - left
            if takes_four and 0 <= row < band.shape[0] - 1 and 0 <= col < band.shape[1] - 1:
                a, b = np.float64(band[row, col]), np.float64(band[row, col + 1])
                c, d = np.float64(band[row + 1, col]), np.float64(band[row + 1, col + 1])
                if min(a, b, c, d) > NODATA:  # the usual case, without the loops
                    lower, later = y - 0.5 - (row + top), x - 0.5 - (col + left)
                    above, below = a + (b - a) * later, c + (d - c) * later
                    out[i, j] = math.floor(above + (below - above) * lower + 0.5)
                    continue
            if band[math.floor(y + TIE) - top, math.floor(x + TIE) - left] == NODATA:
                continue
            total = weights = 0.0
            first, last = math.ceil(x - 0.5 - across), math.floor(x - 0.5 + across)
            for row in range(
                max(math.ceil(y - 0.5 - down), top), min(math.floor(y - 0.5 + down) + 1, bottom)
            ):
                share = 1 - abs(row + 0.5 - y) / down
                for col in range(max(first, left), min(last + 1, right)):
                    value = band[row - top, col - left]
                    weight = share * (1 - abs(col + 0.5 - x) / across) * (value != NODATA)
                    total += weight * value
                    weights += weight
            out[i, j] = math.floor(total / weights + 0.5)  # GDAL rounds halves up
