"""Coordinate reference systems: reading, comparing and moving between them."""

import math
import re
from functools import lru_cache

import numpy as np
import shapely
from pyproj import CRS, Transformer
from pyproj.exceptions import CRSError
from shapely.geometry.base import BaseGeometry

from cloudfree.errors import InputError
from cloudfree.geo.region import reproject

LONLAT = "EPSG:4326"
METRES_A_DEGREE = 111_319.49079327357


@lru_cache(maxsize=256)
def parse_crs(crs: str) -> CRS:
    """Read a CRS that the user gave or a file holds."""
    try:
        parsed = CRS.from_user_input(int(crs) if crs.isdigit() else crs)
    except CRSError:
        raise InputError(f"--crs: {crs!r} is not a CRS. Give a code such as EPSG:32633.") from None
    # PROJ takes a bare word for any CRS whose name holds it: "foo" is Amersfoort.
    typed, named = (re.sub(r"\W", "", each).lower() for each in (crs, parsed.name))
    if re.fullmatch(r"[A-Za-z ]+", crs) and typed != named:
        raise InputError(f"--crs: {crs!r} is not a CRS. Give a code such as EPSG:32633.")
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


def project_region(region: BaseGeometry, crs: str) -> BaseGeometry:
    """Move a region from degrees into ``crs``, in one piece across the antimeridian."""
    if same_crs(crs, LONLAT):
        return region
    moved = reproject(region, LONLAT, parse_crs(crs))
    if not np.isfinite(shapely.get_coordinates(moved)).all():
        raise InputError(f"The region lies outside the CRS {crs[:60]}. Choose another --crs.")
    return moved
