"""The area of interest, read from a box or a file into longitude and latitude."""

import math
from pathlib import Path
from typing import Any

import numpy as np
import shapely
from pyproj import CRS, Transformer
from pyproj.exceptions import CRSError
from shapely.affinity import translate
from shapely.geometry.base import BaseGeometry

from cloudfree.errors import InputError
from cloudfree.geo.bbox import BBox
from cloudfree.geo.vectors import CRS84, parse_text, read_features
from cloudfree.io.locations import is_inline_region


def read_region(box: BBox | None, region: str | None) -> BaseGeometry | None:
    """``--bbox`` or ``--region`` as polygons in degrees, or None if neither is given.

    An area that crosses the antimeridian comes in one piece, with longitudes past 180.
    """
    if box:
        east = box.east + 360 * (box.east < box.west)
        return shapely.box(box.west, box.south, east, box.north)
    if not region:
        return None
    name = "The region" if is_inline_region(region) else region
    shapes = parse_text(region, name) if is_inline_region(region) else read_features(Path(name))
    parts = [part for geometry, crs, _ in shapes for part in _in_lonlat(geometry, crs, name)]
    area = shapely.union_all(gathered(parts))
    if area.area == 0:
        kinds = sorted({geometry.geom_type for geometry, _, _ in shapes}) or ["no geometry"]
        raise InputError(f"{name} has no area: it holds {', '.join(kinds)}. Give polygons.")
    return area


def polygons(geometry: BaseGeometry) -> list[shapely.Polygon]:
    """The polygons in any geometry, however deeply they are nested."""
    if geometry.geom_type == "Polygon":
        return [] if geometry.is_empty else [geometry]
    return [each for part in getattr(geometry, "geoms", ()) for each in polygons(part)]


def reproject(geometry: BaseGeometry, source: Any, target: Any) -> BaseGeometry:
    """Move a geometry to another CRS, adding vertices so that its edges keep their course."""
    source = CRS.from_user_input(source)
    geometry = shapely.segmentize(geometry, 0.005 if source.is_geographic else 500)
    transformer = Transformer.from_crs(source, target, always_xy=True)
    return shapely.transform(geometry, transformer.transform, interleaved=False)


def _in_lonlat(geometry: BaseGeometry, crs: Any, name: str) -> list[BaseGeometry]:
    try:
        crs = CRS.from_user_input(crs)
    except CRSError:
        raise InputError(f"{name} has a CRS that is not known: {crs}. Use an EPSG code.") from None
    parts = []
    for polygon in polygons(shapely.force_2d(geometry)):
        west, south, east, north = polygon.bounds
        if crs.is_geographic and not (max(-south, north) <= 90 and max(-west, east) <= 360):
            raise InputError(
                f"{name} reaches {west:g} {south:g} {east:g} {north:g}, which is not longitude "
                "and latitude. Either the two are swapped, or the file must say its CRS."
            )
        if not crs.equals(CRS84, ignore_axis_order=True):
            polygon = reproject(polygon, crs, CRS84)
        if not all(map(math.isfinite, polygon.bounds)):
            raise InputError(f"{name} lies outside its CRS, {crs.name}. Check the file's CRS.")
        parts += polygons(unwrap(polygon))
    return parts


def unwrap(polygon: shapely.Polygon) -> BaseGeometry:
    """Mend a polygon whose edges jump across the antimeridian, and make it valid."""
    steps = np.abs(np.diff(shapely.get_coordinates(polygon.exterior)[:, 0]))
    if ((steps > 180) & (steps < 360)).any():
        polygon = shapely.transform(
            polygon, lambda x, y: (np.where(x < 0, x + 360, x), y), interleaved=False
        )
    return shapely.make_valid(polygon, method="structure", keep_collapsed=False)


def gathered(parts: list[BaseGeometry]) -> list[BaseGeometry]:
    """Move western parts on by 360 degrees, where that brings the parts closer together."""
    moved = [translate(part, 360) if part.bounds[2] <= 0 else part for part in parts]

    def width(geometries: list[BaseGeometry]) -> float:
        west, _, east, _ = shapely.total_bounds(geometries)
        return float(east - west)

    return moved if parts and width(moved) < width(parts) - 1 else parts


def split_at_antimeridian(region: BaseGeometry) -> list[BaseGeometry]:
    """One geometry for each side of the antimeridian, with longitudes from -180 to 180."""
    sides = (
        translate(region, shift).intersection(shapely.box(-180, -90, 180, 90))
        for shift in (0, -360, 360)
    )
    return [side for side in sides if side.area > 0]
