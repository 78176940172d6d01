"""What a plan would read, worked out before any chunk is made."""

import math
from collections.abc import Iterator
from contextlib import suppress
from itertools import islice
from typing import Any, NamedTuple

import shapely

from cloudfree.errors import OutageError, ReadError
from cloudfree.geo.crs import LONLAT, same_crs, transformer
from cloudfree.geo.extent import outline
from cloudfree.io.hosts import CONNECTIONS
from cloudfree.io.locations import is_url
from cloudfree.io.store import Store
from cloudfree.models.auto.cells import quarter_size
from cloudfree.rasters import overviews, read_header
from cloudfree.rasters.file_windows import level_read
from cloudfree.rasters.opening import was_opened
from cloudfree.sensors import SENSORS
from cloudfree.sensors.scene import Asset, Scene
from cloudfree.steps.plan.checking import DRY_RUN_SCENES
from cloudfree.steps.plan.history import history_warnings
from cloudfree.steps.plan.record import Plan
from cloudfree.steps.plan.sizing import passes_at_a_pixel

# Typical of DEFLATE and JPEG 2000 files, for catalogues that state no sizes.
_BYTES_A_PIXEL = {"band": 1.5, "quality": 0.1}
_HDF4_BYTES = 80e6
#: From so many passes in a period, and so many pixels in them, --enough is worth suggesting.
_MANY_PASSES, _MANY_OBSERVATIONS = 30, 30e6


class _Level(NamedTuple):
    """The resolution at which a layer is read. If no file could be opened, it is the full size."""

    factor: int = 1
    #: The rows and columns of a block. Those of Earth Search and CDSE are the largest in use.
    block: tuple[int, int] = (1024, 1024)


def describe(plan: Plan, store: Store) -> dict[str, Any]:
    """The answer to a dry run. The download is an upper bound: overcast blocks are not fetched."""
    area = _area_in_degrees(plan)
    cell = quarter_size(plan.mask_setup(store))
    files = _worst_files(plan, store)
    for_output, for_cells = (_levels(plan, store, files, side) for side in (1, cell))
    passes: list[dict[str, Any]] = []
    for each in plan.passes:
        covers = [scene.cloud_cover for scene in each.scenes if scene.cloud_cover is not None]
        own = (_download(plan, scene, area, for_output, for_cells) for scene in each.scenes)
        passes.append(
            {
                "date": each.time.date().isoformat(),
                "platform": each.scenes[0].platform,
                "scenes": [scene.id for scene in each.scenes],
                "cloud_cover": round(sum(covers) / len(covers), 1) if covers else None,
                "download_bytes": round(sum(own)),
            }
        )
    outside = (scene for each in plan.history.passes for scene in each.scenes)
    history = round(sum(_download(plan, scene, area, for_cells) for scene in outside))
    used = sum(len(each.scenes) for each in plan.passes)
    return {
        "dry_run": True,
        "sensor": plan.sensor,
        "bands": list(plan.bands),
        "grid": grid_summary(plan),
        "periods": [period.label for period in plan.periods if period.published],
        "passes": passes,
        "scenes": {
            "found": used + len(plan.skipped),
            "used": used,
            "skipped": [{"id": each.id, "reason": each.reason} for each in plan.skipped],
        },
        "history": history_summary(plan) | {"download_bytes": history},
        "download_bytes": sum(each["download_bytes"] for each in passes) + history,
        "checks": checks_summary(plan),
        "warnings": [*plan.warnings, *history_warnings(plan.history, {}), *_hints(plan)],
    }


def _hints(plan: Plan) -> Iterator[str]:
    job, pixels = plan.job, plan.window.shape[0] * plan.window.shape[1]
    passes = max(passes_at_a_pixel(plan, each.passes, pixels) for each in plan.periods)
    may_stop = not (job.enough or job.water or job.one_a_day or job.fits_through_time)
    if may_stop and passes >= _MANY_PASSES and passes * pixels >= _MANY_OBSERVATIONS:
        yield (
            f"This job reads up to {passes:.0f} passes for each pixel. --enough 10 would read only "
            "the clearest of them, from all over the period, at some cost in accuracy."
        )


def checks_summary(plan: Plan) -> list[dict[str, Any]]:
    """How the scenes' values are read and why, each with a count of scenes and one's id."""
    return [each.model_dump() for each in plan.decisions]


def history_summary(plan: Plan) -> dict[str, Any]:
    """How far the job looks outside its periods, and how many more passes that takes."""
    return {"days": plan.history.days, "passes": len(plan.history.passes)}


def _worst_files(plan: Plan, store: Store) -> dict[str, Asset]:
    """By layer, the file with the fewest overviews among the remote scenes that were opened."""

    def remote(scene: Scene) -> dict[str, Asset]:
        assets = scene.assets.items()
        return {name: own for name, own in assets if is_url(own.href) and own.format == "raster"}

    def count_overviews(asset: Asset) -> tuple[float, float]:
        with suppress(ReadError, OutageError):
            header = read_header(asset, store)
            return len(header.overviews), len(overviews.usable(asset, header))
        return math.inf, math.inf

    scenes = map(remote, plan.scenes())
    opened = (own for own in scenes if any(was_opened(each, store) for each in own.values()))
    files = [item for own in islice(opened, DRY_RUN_SCENES) for item in own.items()]
    found = store.limits.map(count_overviews, [own for _, own in files], CONNECTIONS)
    counts = dict(zip(files, found, strict=True))
    return dict(sorted(files, key=counts.__getitem__, reverse=True))


def _levels(plan: Plan, store: Store, files: dict[str, Asset], cell: int) -> dict[str, _Level]:
    """By layer, how its file is read for cells of that side."""
    levels, is_interpolated = {}, cell == 1 and plan.job.resampling == "bilinear"
    for layer, asset in files.items():
        with suppress(ReadError, OutageError):
            level = 0
            if not SENSORS[plan.sensor].quality_layer(layer) and not is_interpolated:
                level = level_read(asset, store, plan.grid.of_cells(cell), as_cells=cell > 1)
            factor = (1, *read_header(asset, store).overviews)[level]
            levels[layer] = _Level(factor, read_header(asset, store, level).block)
    return levels


def grid_summary(plan: Plan) -> dict[str, Any]:
    """The output grid, as summaries give it."""
    return {
        "crs": plan.grid.crs,
        "width": plan.window.shape[1],
        "height": plan.window.shape[0],
        "transform": list(plan.grid.transform(plan.window)[:6]),
        "chunk": plan.chunk,
    }


def _area_in_degrees(plan: Plan) -> Any:
    if plan.clip is None:
        return None
    grid = plan.grid
    area = shapely.transform(
        shapely.from_wkb(plan.clip).simplify(1),
        lambda col, row: grid.to_map(row, col),
        interleaved=False,
    )
    if same_crs(grid.crs, LONLAT):
        return area
    area = shapely.transform(area, transformer(grid.crs, LONLAT).transform, interleaved=False)
    if area.bounds[2] - area.bounds[0] > 180:
        area = shapely.transform(area, lambda x, y: (x % 360, y), interleaved=False)
    return shapely.make_valid(area)


def _pixels_in_blocks(part: Any, shape: tuple[int, int], level: _Level) -> float:
    """The most pixels in the blocks that meet ``part``, whose unit is the side of the file."""
    if part.is_empty:
        return 0
    (height, width), (down, across) = (
        (math.ceil(side / level.factor) for side in shape),
        level.block,
    )
    blocks = shapely.affinity.scale(part, width / across, height / down)
    left, bottom, right, top = blocks.bounds
    rows, cols = math.ceil(top - bottom) + 1, math.ceil(right - left) + 1
    in_box = min(rows * down, height) * min(cols * across, width)
    # Those that meet a shape lie within one block of it, on every side.
    grown = blocks.area + blocks.length + 4 * shapely.get_num_geometries(blocks)
    return min(in_box, grown * down * across)


def _download(plan: Plan, scene: Scene, area: Any, *readings: dict[str, _Level]) -> float:
    """The bytes of a scene whose layers are read once at each of these levels."""
    extent = plan.extents.get(scene.id) or plan.history.extents[scene.id]
    whole = outline(extent)
    seen = shapely.from_wkt(scene.footprint) if scene.footprint else whole
    # Where a swath ends within its tile, a band with no nodata tag is read at full size.
    edge = seen.boundary.intersection(whole.buffer(-whole.length / 1000))
    west, south, east, north = whole.bounds

    def in_region(shape: Any) -> Any:
        if not whole.area:
            return shapely.box(0, 0, 1, 1)
        if area is not None:
            moved = (shapely.affinity.translate(area, by) for by in (0, 360, -360))
            shape = shapely.union_all([shape.intersection(each) for each in moved])
        # The outline may be tilted, and then fills only a part of its box.
        slack = math.sqrt((east - west) * (north - south) / whole.area)
        return shapely.affinity.scale(shape, slack / (east - west), slack / (north - south))

    inside, edge = in_region(seen), in_region(edge)
    total, files = 0.0, {}
    for layer, asset in scene.assets.items():
        if not is_url(asset.href):
            continue
        if asset.format == "hdf4":
            files[asset.href] = asset.size or _HDF4_BYTES
            continue
        shape = (asset.extent or extent).shape
        levels = {each.get(layer, _Level()) for each in readings}
        read = sum(_pixels_in_blocks(inside, shape, level) for level in levels)
        if all(level.factor > 1 for level in levels):
            read += _pixels_in_blocks(edge, shape, _Level(1, min(levels).block))
        kind = "quality" if SENSORS[plan.sensor].quality_layer(layer) else "band"
        total += read * (asset.size / math.prod(shape) if asset.size else _BYTES_A_PIXEL[kind])
    return total + sum(files.values())
