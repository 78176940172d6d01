"""The output grid, and how it is cut into chunks."""

import math
from collections.abc import Sequence
from functools import lru_cache
from itertools import pairwise
from typing import NamedTuple

import numpy as np
import shapely
from affine import Affine
from pyproj import CRS, Transformer
from pyproj.exceptions import CRSError
from shapely.geometry.base import BaseGeometry

from cloudfree.errors import InputError
from cloudfree.region import reproject, unwrap
from cloudfree.scene import Extent, Record

LONLAT = "EPSG:4326"
METRES_A_DEGREE = 111_319.49079327357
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

    def tiles(self, size: int) -> list["Window"]:
        """Cut at multiples of ``size``, row by row."""

        def spans(start: int, stop: int) -> list[tuple[int, int]]:
            return list(pairwise([start, *range((start // size + 1) * size, stop, size), stop]))

        return [
            Window(top, left, bottom, right)
            for top, bottom in spans(self.top, self.bottom)
            for left, right in spans(self.left, self.right)
        ]


class Lattice(Record):
    """Endless north-up pixels, counted from a scene's corner so that chunks follow its blocks.

    Every window is in these pixels. Whatever is computed for a pixel depends on its place in the
    lattice alone, and so not on the chunk or the region that it is part of.
    """

    crs: str
    origin: tuple[float, float]
    pixel: tuple[float, float]

    @classmethod
    def of(cls, extent: Extent) -> "Lattice":
        """A raster's own pixels."""
        return cls(crs=extent.crs, origin=(extent.bounds[0], extent.bounds[3]), pixel=extent.pixel)

    def transform(self, window: Window) -> Affine:
        (x, y), (width, height) = self.origin, self.pixel
        return Affine(width, 0, x + window.left * width, 0, -height, y - window.top * height)

    def of_cells(self, cell: int) -> "Lattice":
        """The lattice whose pixels are squares of ``cell`` of these."""
        pixel = (self.pixel[0] * cell, self.pixel[1] * cell)
        return Lattice(crs=self.crs, origin=self.origin, pixel=pixel)

    def to_map(self, rows: np.ndarray, cols: np.ndarray) -> tuple[np.ndarray, np.ndarray]:
        """The x and y of positions in pixels, where a pixel's centre is at 0.5."""
        return self.origin[0] + cols * self.pixel[0], self.origin[1] - rows * self.pixel[1]

    def to_pixels(self, geometry: BaseGeometry) -> BaseGeometry:
        """Move a geometry from the lattice's CRS to (column, row)."""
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


@lru_cache(maxsize=256)
def parse_crs(crs: str) -> CRS:
    """Read a CRS that the user gave or a file holds."""
    try:
        parsed = CRS.from_user_input(int(crs) if crs.isdigit() else crs)
    except CRSError:
        raise InputError(f"--crs: {crs!r} is not a CRS. Give a code such as EPSG:32633.") from None
    if not (parsed.is_geographic or parsed.is_projected):
        raise InputError(f"--crs: {crs!r} is not a map's CRS. Give a code such as EPSG:32633.")
    return parsed


@lru_cache(maxsize=256)
def crs_name(crs: str) -> str:
    """One spelling for a CRS: its EPSG code where it has one, else WKT."""
    parsed = parse_crs(crs)
    code = parsed.to_epsg(min_confidence=90)
    return f"EPSG:{code}" if code else parsed.to_wkt()


def equal_area(lon: float, lat: float) -> str:
    """A Lambert azimuthal CRS round the nearest whole degrees."""
    middle = f"+lat_0={round(lat)} +lon_0={round(lon)}"
    return crs_name(f"+proj=laea {middle} +datum=WGS84 +units=m +no_defs")


@lru_cache(maxsize=1024)
def same_crs(one: str, other: str) -> bool:
    """Whether coordinates mean the same in both, whatever the two are called."""
    if one == other or parse_crs(one).equals(parse_crs(other), ignore_axis_order=True):
        return True
    if one.startswith("EPSG:") and other.startswith("EPSG:"):
        return False
    # Tools name MODIS's sphere in many ways, so compare what the two do.
    x, y = np.array([10.0, 5e5, 2e6]), np.array([20.0, 4e6, -1e6])
    moved = np.array(transformer(one, other).transform(x, y))
    return bool(np.allclose(moved, [x, y], rtol=0, atol=1e-6))


@lru_cache(maxsize=256)
def transformer(source: str, target: str) -> Transformer:
    """A cached transformer that takes and gives x before y."""
    return Transformer.from_crs(parse_crs(source), parse_crs(target), always_xy=True)


def pixel_metres(crs: str, pixel: tuple[float, float], latitude: float) -> tuple[float, float]:
    """A pixel's width and height in metres. ``latitude`` matters only for a geographic CRS."""
    parsed = parse_crs(crs)
    if parsed.is_geographic:
        shrink = max(math.cos(math.radians(latitude)), 0.01)
        return pixel[0] * METRES_A_DEGREE * shrink, pixel[1] * METRES_A_DEGREE
    unit = parsed.axis_info[0].unit_conversion_factor
    return pixel[0] * unit, pixel[1] * unit


@lru_cache(maxsize=256)
def nominal_metres(crs: str, pixel: tuple[float, float]) -> float:
    """A pixel's size as people quote it: its height on the ground."""
    return pixel_metres(crs, pixel, 0)[1]


@lru_cache(maxsize=4096)
def outline(extent: Extent) -> BaseGeometry:
    """A raster's outline in degrees, with longitudes past 180 where it crosses there."""
    box = shapely.box(*extent.bounds)
    if parse_crs(extent.crs).is_geographic:
        return box
    ring = shapely.get_coordinates(shapely.segmentize(box, box.length / 64))
    points = np.column_stack(transformer(extent.crs, LONLAT).transform(*ring.T))
    points = points[np.isfinite(points).all(axis=1)]
    if len(points) < 4:
        return shapely.Polygon()
    # Near a pole, the corners of a MODIS tile lie off the globe and wrap round it.
    points[:, 0] = np.unwrap(points[:, 0], period=360)
    if np.ptp(points[:, 0]) >= 180:
        return shapely.box(-180, points[:, 1].min(), 180, points[:, 1].max())
    points[:, 0] += 360 * (points[:, 0].min() < -180)
    return unwrap(shapely.Polygon(points))


def project_region(region: BaseGeometry, crs: str) -> BaseGeometry:
    """Move a region from degrees into ``crs``, in one piece across the antimeridian."""
    if same_crs(crs, LONLAT):
        return region
    moved = reproject(region, LONLAT, parse_crs(crs))
    if not np.isfinite(shapely.get_coordinates(moved)).all():
        raise InputError(f"The region lies outside the CRS {crs[:60]}. Choose another --crs.")
    return moved


@lru_cache(maxsize=4096)
def bounds_in(extent: Extent, crs: str) -> tuple[float, float, float, float]:
    """The box that holds a raster in another CRS."""
    if same_crs(extent.crs, crs):
        return extent.bounds
    if same_crs(crs, LONLAT):
        return outline(extent).bounds
    return transformer(extent.crs, crs).transform_bounds(*extent.bounds, densify_pts=41)


@lru_cache(maxsize=4096)
def nesting(lattice: Lattice, extent: Extent) -> int | None:
    """The side of the lattice's cells that are exactly a raster's pixels, if there are such."""
    a, b, left, d, e, top = extent.transform
    cell = round(a / lattice.pixel[0])
    if cell < 1 or b or d or not same_crs(lattice.crs, extent.crs):
        return None
    (x, y), (width, height) = lattice.origin, lattice.of_cells(cell).pixel
    shifts = ((left - x) / width, (top - y) / height)
    drifts = ((a / width - 1) * extent.shape[1], (e / height + 1) * extent.shape[0])
    misses = (*(shift - round(shift) for shift in shifts), *drifts)
    return cell if max(map(abs, misses)) * cell < 0.01 else None
