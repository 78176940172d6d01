"""Where a Sentinel-2 tile lies, from its name in the Military Grid Reference System."""

import math
import re

from cloudfree.geo.crs import LONLAT, transformer
from cloudfree.geo.extent import Extent

_BANDS = "CDEFGHJKLMNPQRSTUVWX"
_COLUMNS, _ROWS = "ABCDEFGHJKLMNPQRSTUVWXYZ", "ABCDEFGHJKLMNPQRSTUV"
_SQUARE, _FALSE_NORTHING = 100_000, 10_000_000
#: ESA moves a square's corner outwards onto the 60 m pixels, and gives a tile 10,980 of 10 m.
_STEP, _SIDE = 60, 10_980
#: In degrees. A square that reaches into a band of latitude may be named for it.
_SLACK = 1


def tile_in(name: str) -> str:
    """The tile that a scene's id names, as in 09UXA, or ""."""
    code = re.search(r"(?:^|[_.T])(\d\d?[C-X][A-Z][A-Z])(?:[_.]|$)", name)
    return code[1].zfill(5) if code else ""


def mgrs_extent(tile: str) -> Extent | None:
    """The 10 m pixels of a tile such as 32TPS. None if the system has no such square."""
    zone, band, column, row = int(tile[:2]), tile[2], tile[3], tile[4]
    columns = _COLUMNS[(zone - 1) % 3 * 8 :][:8]
    if not 1 <= zone <= 60 or band not in _BANDS or column not in columns or row not in _ROWS:
        return None
    south = -80 + 8 * _BANDS.index(band)
    north = south + (12 if band == "X" else 8)
    crs, shift = (f"EPSG:{32600 + zone}", 0) if south >= 0 else (f"EPSG:{32700 + zone}", 1)
    left = (columns.index(column) + 1) * _SQUARE
    # The rows' letters come round every 2,000 km, and start five letters on in even zones.
    first = (_ROWS.index(row) - 5 * (zone % 2 == 0)) % len(_ROWS) * _SQUARE
    for bottom in range(first, _FALSE_NORTHING, len(_ROWS) * _SQUARE):
        _, latitude = transformer(crs, LONLAT).transform(left + _SQUARE / 2, bottom + _SQUARE / 2)
        if south - _SLACK <= latitude <= north + _SLACK:
            equator = shift * _FALSE_NORTHING
            top = math.ceil((bottom + _SQUARE - equator) / _STEP) * _STEP + equator
            transform = (10, 0, left // _STEP * _STEP, 0, -10, top)
            return Extent(crs=crs, transform=transform, shape=(_SIDE, _SIDE))
    return None
