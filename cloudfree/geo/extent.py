"""Where a raster lies."""

from functools import lru_cache

import numpy as np
import shapely
from shapely.geometry.base import BaseGeometry

from cloudfree.geo.crs import LONLAT, parse_crs, same_crs, transformer
from cloudfree.geo.region import unwrap
from cloudfree.io.store import Record


class Extent(Record):
    """Where a raster lies: its CRS, its six affine coefficients and its (rows, columns)."""

    crs: str
    transform: tuple[float, float, float, float, float, float]
    shape: tuple[int, int]

    @property
    def bounds(self) -> tuple[float, float, float, float]:
        """Left, bottom, right and top in the CRS's units."""
        a, b, c, d, e, f = self.transform
        corners = [(col, row) for row in (0, self.shape[0]) for col in (0, self.shape[1])]
        xs = [a * col + b * row + c for col, row in corners]
        ys = [d * col + e * row + f for col, row in corners]
        return min(xs), min(ys), max(xs), max(ys)

    @property
    def pixel(self) -> tuple[float, float]:
        """A pixel's width and height in the CRS's units."""
        a, b, _, d, e, _ = self.transform
        return abs(complex(a, d)), abs(complex(b, e))

    def with_shape(self, shape: tuple[int, int]) -> "Extent":
        """The same ground in another number of pixels."""
        a, b, c, d, e, f = self.transform
        down, across = self.shape[0] / shape[0], self.shape[1] / shape[1]
        transform = (a * across, b * down, c, d * across, e * down, f)
        return Extent(crs=self.crs, transform=transform, shape=shape)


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


@lru_cache(maxsize=4096)
def bounds_in(extent: Extent, crs: str) -> tuple[float, float, float, float]:
    """The box that holds a raster in another CRS."""
    if same_crs(extent.crs, crs):
        return extent.bounds
    if same_crs(crs, LONLAT):
        return outline(extent).bounds
    return transformer(extent.crs, crs).transform_bounds(*extent.bounds, densify_pts=41)
