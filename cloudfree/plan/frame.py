"""A frame: the pixels that ``--like`` or ``--tile`` prescribes, wherever the scenes lie."""

from pathlib import Path

import shapely
from shapely.affinity import translate
from shapely.geometry.base import BaseGeometry

from cloudfree.errors import InputError, ReadError
from cloudfree.geo.extent import Extent, outline
from cloudfree.geo.mgrs import mgrs_extent
from cloudfree.jobs.selection import Selection
from cloudfree.rasters import read_header
from cloudfree.sources.base import raster_at
from cloudfree.sources.modis_tiles import tile_extent, tile_footprint
from cloudfree.store import Store
from cloudfree.text.locations import is_url


def _like(location: str, store: Store) -> Extent:
    if not is_url(location) and not Path(location).is_file():
        raise InputError(f"--like: there is no file at {location}. Check the path.")
    try:
        extent = read_header(raster_at(location, store), store).extent
    except ReadError as error:
        raise InputError(f"--like: {error}. Give a raster such as a GeoTIFF.") from None
    if extent is None:
        raise InputError(f"--like: {location} has no CRS. Give a raster that has one.")
    width, skew, _, other_skew, height, _ = extent.transform
    if skew or other_skew or width < 0 or height > 0:
        raise InputError(
            f"--like: {location} is rotated or flipped, and an output is always north up. Warp it "
            "first, as with gdalwarp."
        )
    return extent


def read_frame(job: Selection, store: Store) -> Extent | None:
    """The job's frame, if it has one."""
    if job.like:
        return _like(job.like, store)
    if not job.tile:
        return None
    extent = tile_extent(job.tile) if job.tile.startswith("h") else mgrs_extent(job.tile)
    if extent is None or _outline(job, extent).is_empty:
        raise InputError(f"--tile: there is no tile {job.tile}. Check its name.")
    return extent


def _outline(job: Selection, frame: Extent) -> BaseGeometry:
    footprint = tile_footprint(job.tile or "")
    return shapely.from_wkt(footprint) if footprint else outline(frame)


def area_to_search(job: Selection, frame: Extent, region: BaseGeometry | None) -> BaseGeometry:
    """In degrees: the frame, or the part of the region that lies in it."""
    area = _outline(job, frame)
    if region is None:
        return area
    turned = shapely.union_all([translate(region, by) for by in (0, 360, -360)])
    if not (shared := area.intersection(turned)).area:
        edges = " ".join(f"{edge:.4f}" for edge in area.bounds)
        raise InputError(
            f"The region lies outside {'--like' if job.like else '--tile'} {job.like or job.tile}, "
            f"which spans {edges} (west south east north). Leave one of them out."
        )
    return shared
