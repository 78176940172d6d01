"""What a plan would read, worked out before any chunk is made."""

from collections.abc import Iterator
from typing import Any

import shapely

from cloudfree.geo.crs import LONLAT, nominal_metres, same_crs, transformer
from cloudfree.geo.extent import outline
from cloudfree.models.auto.cells import quarter_size
from cloudfree.plan.history import history_warnings
from cloudfree.plan.record import Plan
from cloudfree.plan.space import passes_at_a_pixel
from cloudfree.sensors import SENSORS
from cloudfree.sensors.scene import Scene
from cloudfree.text.locations import is_url

# Typical of DEFLATE and JPEG 2000 files, for catalogues that state no sizes.
_BYTES_A_PIXEL = {"band": 1.5, "quality": 0.1}
_HDF4_BYTES = 80e6
#: From so many passes in a period, and so many pixels in them, --enough is worth suggesting.
_MANY_PASSES, _MANY_OBSERVATIONS = 30, 30e6


def describe(plan: Plan) -> dict[str, Any]:
    """The answer to a dry run. The download is an upper bound: overcast blocks are not fetched."""
    area = _area_in_degrees(plan)
    passes: list[dict[str, Any]] = []
    for each in plan.passes:
        covers = [scene.cloud_cover for scene in each.scenes if scene.cloud_cover is not None]
        passes.append(
            {
                "date": each.time.date().isoformat(),
                "platform": each.scenes[0].platform,
                "scenes": [scene.id for scene in each.scenes],
                "cloud_cover": round(sum(covers) / len(covers), 1) if covers else None,
                "download_bytes": round(sum(_download(plan, scene, area) for scene in each.scenes)),
            }
        )
    history = round(_history_download(plan, area))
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


def _history_download(plan: Plan, area: Any) -> float:
    scenes = (scene for each in plan.history.passes for scene in each.scenes)
    cell = quarter_size(plan.mask_setup())
    return sum(_download(plan, scene, area, cell) for scene in scenes)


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


def _download(plan: Plan, scene: Scene, area: Any, cell: int = 1) -> float:
    extent = plan.extents.get(scene.id) or plan.history.extents[scene.id]
    whole = outline(extent)
    seen = shapely.from_wkt(scene.footprint) if scene.footprint else whole
    if area is not None:
        moved = (shapely.affinity.translate(seen, by) for by in (0, 360, -360))
        covered = sum(each.intersection(area).area for each in moved)
    else:
        covered = seen.area
    share = min(covered / whole.area, 1) if whole.area else 1
    output = cell * nominal_metres(plan.grid.crs, plan.grid.pixel)
    total, files = 0.0, {}
    for layer, asset in scene.assets.items():
        if not is_url(asset.href):
            continue
        if asset.format == "hdf4":
            files[asset.href] = asset.size or _HDF4_BYTES
            continue
        own = asset.extent or extent
        kind = "quality" if SENSORS[plan.sensor].quality_layer(layer) else "band"
        pixels = own.shape[0] * own.shape[1]
        # Whole blocks are fetched, so the part that is read is about half a block wider all round.
        read = min(pixels, ((share * pixels) ** 0.5 + 1024) ** 2) if share else 0
        if kind == "band" and ".tif" in asset.href.lower():
            read /= max(1, int(output / nominal_metres(own.crs, own.pixel))) ** 2
        total += read * (asset.size / pixels if asset.size else _BYTES_A_PIXEL[kind])
    return total + sum(files.values())
