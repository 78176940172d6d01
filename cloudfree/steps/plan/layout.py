"""Choosing the output's CRS, its pixels and its window, or taking ``--like``'s or ``--tile``'s."""

from collections import Counter
from collections.abc import Iterable, Iterator, Sequence
from pathlib import Path

import shapely
from shapely.affinity import translate
from shapely.geometry.base import BaseGeometry

from cloudfree.errors import InputError, ReadError
from cloudfree.geo.crs import (
    LONLAT,
    crs_name,
    equal_area,
    nominal_metres,
    parse_crs,
    project_region,
    same_crs,
    transformer,
)
from cloudfree.geo.extent import Extent, bounds_in, outline
from cloudfree.geo.grid import Grid, Window
from cloudfree.geo.mgrs import mgrs_extent
from cloudfree.geo.region import gathered
from cloudfree.io.locations import is_url
from cloudfree.io.store import Store
from cloudfree.jobs.composite import Job
from cloudfree.jobs.selection import Selection
from cloudfree.rasters import read_header
from cloudfree.sensors.scene import Pass
from cloudfree.sources.base import raster_at
from cloudfree.sources.modis import tile_extent, tile_footprint

# Shares of the image within any scene, under which there is a warning.
_MOST_OF_A_REGION, _SCATTERED = 0.9, 0.2
_TOO_SMALL = "The region is no larger than one pixel. Give a larger one."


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


def fixed_extent(job: Selection, store: Store) -> Extent | None:
    """The pixels that ``--like`` or ``--tile`` fixes, wherever the scenes lie."""
    if job.like:
        return _like(job.like, store)
    if not job.tile:
        return None
    extent = tile_extent(job.tile) if job.tile.startswith("h") else mgrs_extent(job.tile)
    if extent is None or _outline(job, extent).is_empty:
        raise InputError(f"--tile: there is no tile {job.tile}. Check its name.")
    return extent


def _outline(job: Selection, fixed: Extent) -> BaseGeometry:
    footprint = tile_footprint(job.tile or "")
    return shapely.from_wkt(footprint) if footprint else outline(fixed)


def area_to_search(job: Selection, fixed: Extent, region: BaseGeometry | None) -> BaseGeometry:
    """In degrees: the fixed extent, or the part of the region that lies in it."""
    area = _outline(job, fixed)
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


def _is_continuous(crs: str, area: BaseGeometry) -> bool:
    """Whether the CRS keeps the area in one piece, and not on both edges of a world map."""
    west, south, east, north = area.bounds
    if parse_crs(crs).is_geographic or not west < 180 < east:
        return True
    x, _ = transformer(LONLAT, crs).transform([179.999, -179.999], [(south + north) / 2] * 2)
    return bool(abs(x[0] - x[1]) < 1e5)


def _default_crs(extents: Sequence[Extent], area: BaseGeometry) -> str:
    own = extents[0].crs
    if all(same_crs(own, extent.crs) for extent in extents) and _is_continuous(own, area):
        return own
    west, south, east, north = area.bounds
    lon, lat = ((west + east) / 2 + 180) % 360 - 180, (south + north) / 2
    if east - west > 12 or abs(lat) > 84:
        return equal_area(lon, lat)
    zone = int((lon + 180) // 6) + 1
    south_up = f"EPSG:{32600 + zone}"
    # Landsat keeps southern scenes in northern zones; staying there saves resampling them.
    if lat >= 0 or any(extent.crs == south_up for extent in extents):
        return south_up
    return f"EPSG:{32700 + zone}"


def _choose_grid(
    extents: Sequence[Extent], area: BaseGeometry, crs: str | None, resolution: float | None
) -> Grid:
    """Choose the output pixels. ``extents`` has each scene's finest band, oldest scene first."""
    crs = crs_name(crs) if crs else _default_crs(extents, area)
    if not _is_continuous(crs, area):
        raise InputError(
            f"--crs {crs[:60]} cuts the region in two at the antimeridian. Leave --crs out, or "
            "use a UTM zone or EPSG:4326."
        )
    metres = [nominal_metres(extent.crs, extent.pixel) for extent in extents]
    finest = min(metres)
    native = [
        extent
        for extent, size in zip(extents, metres, strict=True)
        if size <= finest * 1.01
        and same_crs(extent.crs, crs)
        and extent.transform[1] == extent.transform[3] == 0
    ]
    reference = None
    if native:
        # The oldest scene of the commonest alignment, so that a new scene moves nothing.
        counts = Counter(map(_alignment, native))
        reference = max(native, key=lambda extent: counts[_alignment(extent)])
    if reference and not resolution:
        pixel = reference.pixel
    else:
        in_degrees = parse_crs(crs).is_geographic and resolution and resolution < 1
        size = (resolution or finest) / (1 if in_degrees else nominal_metres(crs, (1, 1)))
        pixel = (size, size)
    origin = (reference.bounds[0], reference.bounds[3]) if reference else (0.0, 0.0)
    return Grid(crs=crs, origin=origin, pixel=pixel)


def _alignment(extent: Extent) -> tuple[float, ...]:
    left, _, _, top = extent.bounds
    width, height = extent.pixel
    return round(left / width % 1, 3) % 1, round(top / height % 1, 3) % 1


def _covered(grid: Grid, extents: Iterable[Extent], longitude: float) -> Window:
    """The scenes' window. In degrees, they are taken on the turn of the globe nearest to this."""
    boxes = [shapely.box(*bounds_in(extent, grid.crs)) for extent in extents]
    if parse_crs(grid.crs).is_geographic:
        boxes = [translate(box, 360 * round((longitude - box.centroid.x) / 360)) for box in boxes]
    bounds = shapely.total_bounds(boxes)
    if not all(abs(edge) < 1e9 for edge in bounds):
        raise InputError(f"The scenes lie outside --crs {grid.crs[:60]}. Choose another.")
    return grid.cover(bounds)


def lay_out_fixed(
    job: Job, fixed: Extent, region: BaseGeometry | None, extents: dict[str, Extent]
) -> tuple[Grid, Window, Window, BaseGeometry]:
    """As ``lay_out``. A region leaves ``--like`` its whole size, and cuts ``--tile`` down."""
    grid, window = Grid.of(fixed), Window(0, 0, *fixed.shape)
    if job.tile:
        finest = min(nominal_metres(each.crs, each.pixel) for each in extents.values())
        side = fixed.bounds[2] - fixed.bounds[0]
        size = job.resolution or side / round(side / finest)
        grid = grid.model_copy(update={"pixel": (size, size)})
        window = grid.cover(fixed.bounds)
    clip: BaseGeometry = shapely.box(window.left, window.top, window.right, window.bottom)
    if region is not None:
        # Only the part near the extent, since its CRS may not hold a whole country.
        near = [translate(outline(fixed).buffer(1), by) for by in (0, 360, -360)]
        projected = project_region(region.intersection(shapely.union_all(near)), grid.crs)
        clip = clip.intersection(grid.to_pixels(projected))
        if clip.area < 0.5:
            raise InputError(_TOO_SMALL)
        window = (job.tile and grid.cover(projected.bounds).overlap(window)) or window
    middle = (fixed.bounds[0] + fixed.bounds[2]) / 2
    return grid, window, _covered(grid, set(extents.values()), middle), clip


def lay_out(
    job: Job, region: BaseGeometry | None, passes: Sequence[Pass], extents: dict[str, Extent]
) -> tuple[Grid, Window, Window, BaseGeometry | None]:
    """The grid, the output's window, the scenes' window, and the region in pixels."""
    ordered = [
        extent
        for each in passes
        for extent in sorted(
            (extents[s.id] for s in each.scenes), key=lambda e: (-e.bounds[3], e.bounds[0])
        )
    ]
    distinct = list(dict.fromkeys(ordered))
    area = region or shapely.GeometryCollection(gathered([outline(each) for each in distinct]))
    if region and region.bounds[2] - region.bounds[0] > 60 and not job.crs:
        # No map of the scenes' own CRS holds a continent, so keep to the part that they cover.
        seen = shapely.GeometryCollection([outline(each) for each in distinct]).envelope.buffer(
            0.001, join_style="mitre"
        )
        if seen.bounds[2] - seen.bounds[0] < 30 and (part := region.intersection(seen)).area:
            area = region = part
    grid = _choose_grid(ordered, area, job.crs, job.resolution)
    covered = _covered(grid, distinct, area.envelope.centroid.x)
    if region is None:
        return grid, covered, covered, None
    projected = project_region(region, grid.crs)
    window, clip = grid.cover(projected.bounds), grid.to_pixels(projected)
    if window.shape == (1, 1) or clip.area < 0.5:
        raise InputError(_TOO_SMALL)
    return grid, window, covered, clip


def pixels_within(extent: Extent, grid: Grid, window: Window) -> int:
    """How many of the window's pixels lie in the box round a raster."""
    shared = grid.cover(bounds_in(extent, grid.crs)).overlap(window)
    return shared.shape[0] * shared.shape[1] if shared else 0


def cover_warnings(
    grid: Grid, window: Window, clip: BaseGeometry | None, extents: Iterable[Extent]
) -> Iterator[str]:
    """Where much of the image lies outside every scene, so that more days would not fill it."""
    east = grid.origin[0] + window.right * grid.pixel[0]
    if parse_crs(grid.crs).is_geographic and east > 180:
        return  # past the antimeridian, the scenes' boxes are a turn away
    boxes = [shapely.box(*bounds_in(extent, grid.crs)) for extent in set(extents)]
    area = clip or shapely.box(window.left, window.top, window.right, window.bottom)
    share = grid.to_pixels(shapely.union_all(boxes)).intersection(area).area / area.area
    if clip and share < _MOST_OF_A_REGION:
        yield f"The scenes reach only {share:.1%} of the region. The rest stays empty."
    elif not clip and share < _SCATTERED:
        yield (
            f"The scenes lie far apart, and fill {share:.1%} of their extent. Choose some with "
            "--bbox or --region."
        )
