"""The map's tiles, and where their pixels lie on an image."""

import math
from functools import cache
from typing import NamedTuple

import morecantile
import numpy as np
import shapely

from cloudfree.geo.crs import LONLAT, METRES_A_DEGREE, nominal_metres, parse_crs, transformer
from cloudfree.geo.extent import Extent, outline

SIDE = 256
MOST_ZOOM = 26
_MERCATOR, _MERCATOR_LATITUDE = "EPSG:3857", 85.05


def map_crs(extent: Extent) -> str:
    """Web Mercator, as base maps have it, unless the image is too near a pole for that."""
    _, south, _, north = outline(extent).bounds
    return _MERCATOR if max(-south, north) < _MERCATOR_LATITUDE else LONLAT


@cache
def _tile_set(crs: str) -> morecantile.TileMatrixSet:
    return morecantile.tms.get("WebMercatorQuad" if crs == _MERCATOR else "WorldCRS84Quad")


def to_pixels(
    extent: Extent, lons: np.ndarray, lats: np.ndarray
) -> tuple[np.ndarray, np.ndarray, np.ndarray]:
    """The rows and columns of the pixels at these places, and which of them are in the image."""
    x, y = transformer(LONLAT, extent.crs).transform((lons + 180) % 360 - 180, lats)
    (left, _, _, top), (width, height) = extent.bounds, extent.pixel
    across = (x - left) % 360 if parse_crs(extent.crs).is_geographic else x - left
    rows, cols = np.floor((top - y) / height), np.floor(across / width)
    inside = (rows >= 0) & (rows < extent.shape[0]) & (cols >= 0) & (cols < extent.shape[1])
    return np.where(inside, rows, 0).astype(int), np.where(inside, cols, 0).astype(int), inside


class MapTile(NamedTuple):
    """A square of the map, numbered as Leaflet does."""

    crs: str
    x: int
    y: int
    zoom: int

    @property
    def bounds(self) -> tuple[float, float, float, float]:
        """Left, bottom, right and top, in the map's CRS."""
        return _tile_set(self.crs).xy_bounds(morecantile.Tile(self.x, self.y, self.zoom))

    def turns_to(self, extent: Extent) -> list[int]:
        """The degrees, 0 or a whole turn, that bring the tile onto the image. Empty if none do."""
        west, south, east, north = transformer(self.crs, LONLAT).transform_bounds(*self.bounds)
        # The outline is made of straight pieces, which may cut a curved edge.
        own = outline(extent).envelope
        own = own.buffer(own.length / 100)
        turned = {by: shapely.box(west + by, south, east + by, north) for by in (0, 360, -360)}
        return [by for by, box in turned.items() if own.intersects(box)]

    def coarsening(self, extent: Extent) -> float:
        """About how many of the image's pixels lie along one of the tile's."""
        (_, bottom, _, top), latitude = self.bounds, outline(extent).centroid.y
        metres = math.cos(math.radians(latitude)) if self.crs == _MERCATOR else METRES_A_DEGREE
        return (top - bottom) / SIDE * metres / nominal_metres(extent.crs, extent.pixel)

    def places(self) -> tuple[np.ndarray, np.ndarray]:
        """float64 (rows, columns) twice: the longitude and latitude of each pixel's centre."""
        (left, bottom, right, top), shares = self.bounds, (np.arange(SIDE) + 0.5) / SIDE
        x, y = left + shares * (right - left), top - shares * (top - bottom)
        lons, lats = np.meshgrid(*transformer(self.crs, LONLAT).transform(x, y))
        return lons, lats
