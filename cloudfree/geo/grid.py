"""The output grid, and windows on it."""

import math
from collections.abc import Sequence
from functools import lru_cache
from itertools import pairwise
from typing import NamedTuple

import numpy as np
import shapely
from affine import Affine
from shapely.geometry.base import BaseGeometry

from cloudfree.geo.crs import LONLAT, pixel_metres, same_crs, transformer
from cloudfree.geo.extent import Extent
from cloudfree.io.store import Record

_SLACK = 1e-6  # of a pixel, so that rounding in a bound does not add a row


class Window(NamedTuple):
    """Rows ``top`` to ``bottom`` and columns ``left`` to ``right``, the ends excluded."""

    top: int
    left: int
    bottom: int
    right: int

    @property
    def shape(self) -> tuple[int, int]:
        return self.bottom - self.top, self.right - self.left

    def grown(self, pixels: int) -> "Window":
        return Window(
            self.top - pixels, self.left - pixels, self.bottom + pixels, self.right + pixels
        )

    def aligned(self, step: int) -> "Window":
        """The least window round this one whose edges are multiples of ``step``."""
        down = (edge // step * step for edge in (self.top, self.left))
        up = (-(-edge // step) * step for edge in (self.bottom, self.right))
        return Window(*down, *up)

    def in_cells(self, cell: int) -> "Window":
        """The squares of ``cell`` pixels a side that hold this window's pixels."""
        return Window(*(edge // cell for edge in self.aligned(cell)))

    def overlap(self, other: "Window") -> "Window | None":
        top, left = max(self.top, other.top), max(self.left, other.left)
        bottom, right = min(self.bottom, other.bottom), min(self.right, other.right)
        return Window(top, left, bottom, right) if top < bottom and left < right else None

    def within(self, outer: "Window") -> tuple[slice, slice]:
        """The slices that pick this window out of an array that covers ``outer``."""
        return (
            slice(self.top - outer.top, self.bottom - outer.top),
            slice(self.left - outer.left, self.right - outer.left),
        )

    def places(self, rows: np.ndarray, cols: np.ndarray) -> np.ndarray:
        """Where the grid's pixels stand among this window's, which are counted row by row."""
        return (rows - self.top) * self.shape[1] + cols - self.left

    def pixels(self, places: np.ndarray) -> tuple[np.ndarray, np.ndarray]:
        """The grid's rows and columns for such places."""
        rows, cols = np.divmod(places, self.shape[1])
        return rows + self.top, cols + self.left

    def squares(self, size: int) -> list["Window"]:
        """Divide at multiples of ``size``, row by row."""

        def spans(start: int, stop: int) -> list[tuple[int, int]]:
            return list(pairwise([start, *range((start // size + 1) * size, stop, size), stop]))

        return [
            Window(top, left, bottom, right)
            for top, bottom in spans(self.top, self.bottom)
            for left, right in spans(self.left, self.right)
        ]


class Grid(Record):
    """Endless north-up pixels, counted from a scene's corner so that chunks follow its blocks.

    Every window is in these pixels. Whatever is computed for a pixel depends on its place in the
    grid alone, and so not on the chunk or the region that it is part of.
    """

    crs: str
    origin: tuple[float, float]
    pixel: tuple[float, float]

    @classmethod
    def of(cls, extent: Extent) -> "Grid":
        """A raster's own pixels."""
        return cls(crs=extent.crs, origin=(extent.bounds[0], extent.bounds[3]), pixel=extent.pixel)

    def transform(self, window: Window) -> Affine:
        (x, y), (width, height) = self.origin, self.pixel
        return Affine(width, 0, x + window.left * width, 0, -height, y - window.top * height)

    def of_cells(self, cell: int) -> "Grid":
        """The grid whose pixels are squares of ``cell`` of these."""
        pixel = (self.pixel[0] * cell, self.pixel[1] * cell)
        return Grid(crs=self.crs, origin=self.origin, pixel=pixel)

    def to_map(self, rows: np.ndarray, cols: np.ndarray) -> tuple[np.ndarray, np.ndarray]:
        """The x and y of positions in pixels, where a pixel's centre is at 0.5."""
        return self.origin[0] + cols * self.pixel[0], self.origin[1] - rows * self.pixel[1]

    def to_pixels(self, geometry: BaseGeometry) -> BaseGeometry:
        """Move a geometry from the grid's CRS to (column, row)."""
        scale = np.array([self.pixel[0], -self.pixel[1]])
        return shapely.transform(geometry, lambda points: (points - self.origin) / scale)

    def cover(self, bounds: Sequence[float]) -> Window:
        """The pixels whose centres lie in (left, bottom, right, top), and at least one."""
        edges = self.to_pixels(shapely.box(*bounds)).bounds
        left, top, right, bottom = (math.ceil(edge - 0.5 - _SLACK) for edge in edges)
        return Window(top, left, max(bottom, top + 1), max(right, left + 1))

    def to_lonlat(self, rows: np.ndarray, cols: np.ndarray) -> tuple[np.ndarray, np.ndarray]:
        return transformer(self.crs, LONLAT).transform(*self.to_map(rows, cols))

    def metres(self, window: Window) -> tuple[float, float]:
        """A pixel's width and height on the ground, at the middle of ``window``."""
        latitude = self.origin[1] - self.pixel[1] * (window.top + window.bottom) / 2
        return pixel_metres(self.crs, self.pixel, latitude)


@lru_cache(maxsize=4096)
def nesting(grid: Grid, extent: Extent) -> int | None:
    """The side of the grid's cells that are exactly a raster's pixels, if there are such."""
    a, b, left, d, e, top = extent.transform
    cell = round(a / grid.pixel[0])
    if cell < 1 or b or d or not same_crs(grid.crs, extent.crs):
        return None
    (x, y), (width, height) = grid.origin, grid.of_cells(cell).pixel
    shifts = ((left - x) / width, (top - y) / height)
    drifts = ((a / width - 1) * extent.shape[1], (e / height + 1) * extent.shape[0])
    misses = (*(shift - round(shift) for shift in shifts), *drifts)
    return cell if max(map(abs, misses)) * cell < 0.01 else None
