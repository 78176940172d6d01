"""The map's tiles, and where their pixels lie on an image."""

from functools import cache
from typing import NamedTuple

import morecantile
import numpy as np
import shapely

from cloudfree.geo.crs import LONLAT, parse_crs, transformer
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

    def meets(self, extent: Extent) -> bool:
        box = transformer(self.crs, LONLAT).transform_bounds(*self.bounds, densify_pts=2)
        own = shapely.box(*outline(extent).bounds)
        turned = (shapely.box(box[0] + by, box[1], box[2] + by, box[3]) for by in (0, 360, -360))
        return any(own.intersects(each) for each in turned)

    def places(self) -> tuple[np.ndarray, np.ndarray]:
        """float64 (rows, columns) twice: the longitude and latitude of each pixel's centre."""
        (left, bottom, right, top), shares = self.bounds, (np.arange(SIDE) + 0.5) / SIDE
        x, y = left + shares * (right - left), top - shares * (top - bottom)
        lons, lats = np.meshgrid(*transformer(self.crs, LONLAT).transform(x, y))
        return lons, lats
