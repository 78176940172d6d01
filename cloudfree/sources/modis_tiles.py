"""MODIS's sinusoidal tiles, which catalogues outline by four corners, and so wrongly."""

import re

import numpy as np
import shapely

from cloudfree.geo.crs import crs_name
from cloudfree.geo.extent import Extent
from cloudfree.sensors import Sensor, modis

Box = tuple[float, float, float, float]

_TILE_METRES, _TILE_DEGREES = 1111950.5197665, 10
#: A catalogue's corners lie up to 0.3 degrees off a tile's own, and its edges bend further.
_SLACK = 0.5


def is_sinusoidal(sensor: Sensor | None) -> bool:
    """Whether its scenes are such tiles."""
    return sensor in (modis.MOD09GA, modis.MOD09A1, modis.MOD13)


def _tile_in(name: str) -> tuple[int, int] | None:
    tile = re.search(r"h(\d\d)v(\d\d)", name)
    return (int(tile[1]), int(tile[2])) if tile else None


def tile_extent(name: str) -> Extent | None:
    """Where a whole tile lies, from its name, so that planning needs no download."""
    if not (tile := _tile_in(name)):
        return None
    side = 4800 if "Q1" in name else 1200 if "13A2" in name else 2400
    left, top = (tile[0] - 18) * _TILE_METRES, (9 - tile[1]) * _TILE_METRES
    transform = (_TILE_METRES / side, 0, left, 0, -_TILE_METRES / side, top)
    return Extent(crs=crs_name(modis.SINUSOIDAL), transform=transform, shape=(side, side))


def _outline(across: int, down: int) -> shapely.Geometry:
    """In degrees. A sinusoidal x is the longitude times the cosine of the latitude."""
    top, left = (9 - down) * _TILE_DEGREES, (across - 18) * _TILE_DEGREES
    latitudes = np.linspace(top, top - _TILE_DEGREES, 201)
    shrink = np.maximum(np.cos(np.radians(latitudes)), 1e-9)
    west, east = (np.clip(x / shrink, -180, 180) for x in (left, left + _TILE_DEGREES))
    # Where a tile leaves the globe, one row beyond is kept, so that no sliver is lost.
    kept = np.convolve(east > west, np.ones(3), "same") > 0
    sides = [np.column_stack([side, latitudes])[kept] for side in (west, east)]
    return shapely.Polygon(np.vstack([sides[0], sides[1][::-1]]) if kept.any() else None)


def tile_footprint(name: str) -> str | None:
    """The true outline of the tile that a name gives, as WKT."""
    tile = _tile_in(name)
    return shapely.to_wkt(_outline(*tile).simplify(1e-3), rounding_precision=4) if tile else None


def widened_for_tiles(box: Box) -> Box:
    """A box that reaches the middle of every tile that meets this one, and so any outline of it."""
    area, (_, south, _, north) = shapely.box(*box), box
    rows = range(int((90 - north) // _TILE_DEGREES), int((90 - south) // _TILE_DEGREES) + 1)
    tiles = (_outline(across, down) for down in rows if down < 18 for across in range(36))
    reached = [
        area,
        *(tile.point_on_surface().buffer(_SLACK) for tile in tiles if tile.intersects(area)),
    ]
    west, south, east, north = map(float, shapely.total_bounds(reached))
    return max(west, -180), max(south, -90), min(east, 180), min(north, 90)
