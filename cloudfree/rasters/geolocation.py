"""Where the pixels of a MODIS swath are. Positions are on the unit sphere, which has no seams."""

import numpy as np
import shapely

from cloudfree.geo.crs import LONLAT, equal_area, transformer
from cloudfree.geo.extent import Extent
from cloudfree.geo.region import unwrap

#: Rows in one sweep of the mirror, and pixels in a row.
SCAN, FRAMES = 10, 1354
EARTH_METRES = 6_371_007.0
#: Tie points lie at 1 km indices 2, 7, 12... on both axes.
TIE_FIRST, TIE_STEP = 2, 5

_ORBIT = 1 + 705_000 / EARTH_METRES
_FRAME_ANGLE = 1 / 705  # radians, which is 1 km at nadir
_LOOK = (np.arange(FRAMES) - (FRAMES - 1) / 2) * _FRAME_ANGLE
#: Radians of ground from nadir to each column, and the slant range to it in Earth radii.
_GROUND = np.arcsin(_ORBIT * np.sin(_LOOK)) - _LOOK
_RANGE = np.sin(_GROUND) / np.sin(_LOOK)
#: Half the diagonal of each column's pixels, in Earth radii: 0.7 km at nadir, 2.6 km at the edge.
HALF_DIAGONAL = np.hypot(np.gradient(_GROUND), _RANGE * _FRAME_ANGLE) / 2


def to_sphere(lon: np.ndarray, lat: np.ndarray) -> np.ndarray:
    """float64 (..., 3) from degrees. Fill values, and anything else off the globe, give NaN."""
    known = (np.abs(lon) <= 720) & (np.abs(lat) <= 90)
    lon, lat = (np.radians(np.where(known, each, np.nan), dtype=float) for each in (lon, lat))
    return np.stack([np.cos(lat) * np.cos(lon), np.cos(lat) * np.sin(lon), np.sin(lat)], axis=-1)


def to_degrees(points: np.ndarray) -> tuple[np.ndarray, np.ndarray]:
    """The longitudes and latitudes of (..., 3)."""
    x, y, z = np.moveaxis(points.astype(float), -1, 0)
    return np.degrees(np.arctan2(y, x)), np.degrees(np.arctan2(z, np.hypot(x, y)))


def from_tie_points(ties: np.ndarray) -> np.ndarray:
    """float32 (10 x scans, 1354) from 5 km values (2 x scans, 270 or 271). NaN stays local.

    Scans overlap at the swath's edges, so none borrows from the next. Across the track, values are
    linear in distance on the ground and not in the column, since pixels widen fivefold.
    """
    known = _GROUND[TIE_FIRST::TIE_STEP][: ties.shape[1]]
    left = np.clip(np.searchsorted(known, _GROUND) - 1, 0, len(known) - 2)
    share = (_GROUND - known[left]) / np.diff(known)[left]
    rows = (ties[:, left] * (1 - share) + ties[:, left + 1] * share).astype(np.float32)
    upper, lower = rows[0::2, None], rows[1::2, None]
    down = ((np.arange(SCAN, dtype=np.float32) - TIE_FIRST) / TIE_STEP)[:, None]
    return (upper + (lower - upper) * down).reshape(-1, FRAMES)


def positions(lon: np.ndarray, lat: np.ndarray) -> np.ndarray:
    """float32 (rows, 1354, 3) from degrees at 1 km or at the tie points. NaN where unknown."""
    points = to_sphere(lon, lat)
    if lon.shape[1] == FRAMES:
        return points.astype(np.float32)
    points = np.stack([from_tie_points(points[..., axis]) for axis in range(3)], axis=-1)
    points /= np.sqrt(np.einsum("ijk,ijk->ij", points, points))[..., None]
    return points


def natural_extent(points: np.ndarray) -> Extent:
    """A 1 km equal-area grid that holds a swath, from a sample of its positions (n, 3)."""
    crs = equal_area(*map(float, to_degrees(points.mean(axis=0))))
    x, y = (each / 1000 for each in transformer(LONLAT, crs).transform(*to_degrees(points)))
    margin = 4  # km, for the width of the outermost pixels
    left, right = int(np.floor(x.min())) - margin, int(np.ceil(x.max())) + margin
    bottom, top = int(np.floor(y.min())) - margin, int(np.ceil(y.max())) + margin
    transform = (1000, 0, left * 1000, 0, -1000, top * 1000)
    return Extent(crs=crs, transform=transform, shape=(top - bottom, right - left))


def footprint(lon: np.ndarray, lat: np.ndarray) -> str | None:
    """WKT in degrees round a swath's coordinates, or None if its rim has gaps."""
    sides = (np.s_[0, ::10], np.s_[::20, -1], np.s_[-1, ::-10], np.s_[::-20, 0])
    ring = np.concatenate([np.column_stack([lon[side], lat[side]]) for side in sides]).astype(float)
    if not (np.abs(ring) <= (180, 90)).all():
        return None
    ring[:, 0] = np.unwrap(ring[:, 0], period=360)
    if np.ptp(ring[:, 0]) >= 180:  # it passes near a pole, or over it
        south, north = (ring[:, 1].min(), 90) if ring[0, 1] > 0 else (-90, ring[:, 1].max())
        return shapely.box(-180, south, 180, north).wkt
    ring[:, 0] += 360 * (ring[:, 0].min() < -180)
    # Tie points stop up to 30 km short of the swath's edge.
    area = shapely.make_valid(shapely.Polygon(ring)).buffer(
        0.3 / np.cos(np.radians(ring[:, 1])).min(), 2
    )
    return shapely.to_wkt(
        unwrap(shapely.clip_by_rect(area, -540, -90, 540, 90)), rounding_precision=3
    )
