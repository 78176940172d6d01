"""Finding the scenes of a job, wherever they are."""

import re
from collections import defaultdict
from collections.abc import Callable
from dataclasses import replace
from datetime import UTC, datetime, time
from itertools import filterfalse

import shapely
from shapely.affinity import translate
from shapely.geometry.base import BaseGeometry

from cloudfree.errors import CloudfreeError, InputError, ReadError
from cloudfree.geo.extent import outline
from cloudfree.io.locations import is_http, is_url, redact
from cloudfree.rasters import read_header
from cloudfree.rasters.file_windows import true_extent
from cloudfree.sensors import platform_in
from cloudfree.sensors.scene import SAME_PASS, Scene, group_passes
from cloudfree.sources.base import Listing, Query, Source
from cloudfree.sources.catalog import is_local_catalog, static_catalog
from cloudfree.sources.choosing import of_tile, without_excluded
from cloudfree.sources.files import local_files, remote_cube
from cloudfree.sources.modis import join_granules
from cloudfree.sources.providers import find_provider

__all__ = ["Listing", "Query", "find_scenes"]


def stac_api(query: Query) -> Listing | None:
    """A provider's name, or the address of any STAC API."""
    source = query.source
    provider = find_provider(source)
    if not provider and not (is_http(source) and not source.split("?")[0].endswith("json")):
        return None
    from cloudfree.sources.api import search_api  # pystac-client is slow to import

    return search_api(query, provider)


#: The first that does not return None is the job's source.
SOURCES: tuple[Source, ...] = (remote_cube, stac_api, static_catalog, local_files)


def _listed(query: Query) -> Listing:
    """Files go together, since several may be one scene's bands, and so do local STAC files."""
    groups = defaultdict(list)
    for each in query.sources:
        groups[each if is_url(each) or find_provider(each) else is_local_catalog(each)].append(each)
    whole = Listing()
    for sources in map(tuple, groups.values()):
        own = replace(query, sources=sources)
        listing = next(filter(None, (source(own) for source in SOURCES)), None)
        if listing is None:
            raise InputError(f"--source: cannot read {redact(own.source)}.")
        whole.scenes += listing.scenes
        whole.skipped += listing.skipped
    return whole


def find_scenes(query: Query) -> Listing:
    """List one sensor's scenes in the job's dates and region, or say which filter left none."""
    listing = join_granules(_listed(query))
    scenes = listed = _in_whole_passes(_distinct(of_tile(listing.scenes, query.tile)), query)
    if not scenes:
        reasons = "; ".join(f"{each.id}: {each.reason}" for each in listing.skipped[:3])
        faulty = any(each.faulty for each in listing.skipped)
        raise (CloudfreeError if faulty else InputError)(
            f"No usable scene was found in {redact(query.source)}. {reasons or 'It lists no item'}."
        )
    for keeps, explain in _filters(query):
        kept = list(filter(keeps, scenes))
        if not kept:
            raise InputError(f"No scene was found: {explain(scenes)}.")
        scenes = kept
    sensors = sorted({scene.sensor for scene in scenes})
    if len(sensors) > 1:
        raise InputError(f"The source mixes {' and '.join(sensors)}. Choose one with --sensor.")
    history = [
        scene
        for scene in listed
        if scene.sensor == sensors[0] and not query.covers(scene.time.date())
    ]
    for keeps, _ in _filters(query.with_history()):
        history = list(filter(keeps, history))
    return without_excluded(Listing(scenes, listing.skipped, history), query)


def _merit(scene: Scene) -> tuple[bool, bool]:
    """Earth Search's Collection 1 has ESA's own values, where its older collection shifts them."""
    return not scene.offset_in_doubt, "-c1-" in scene.collection


def _distinct(scenes: list[Scene]) -> list[Scene]:
    """Drop repeats, and each copy of a product that another collection has better and as whole."""
    by_product = defaultdict(list)
    for scene in scenes:
        by_product[scene.product].append(scene)

    def is_bettered(scene: Scene) -> bool:
        others = by_product[scene.product] if scene.product else ()
        return any(
            _merit(other) > _merit(scene)
            and (scene.offset_in_doubt or other.assets.keys() >= scene.assets.keys())
            for other in others
        )

    by_id: dict[str, Scene] = {}
    for scene in filterfalse(is_bettered, scenes):
        name, copy = scene.id, 1
        while name in by_id and by_id[name].assets != scene.assets:
            copy += 1
            name = f"{scene.id} ({copy})"
        by_id[name] = scene.model_copy(update={"id": name})
    return list(by_id.values())


def _in_whole_passes(scenes: list[Scene], query: Query) -> list[Scene]:
    """Give a pass that crosses midnight the day on which it began, so that no date divides it."""
    moved: dict[str, Scene] = {}
    for each in group_passes(scenes):
        if any(scene.time.date() != each.time.date() for scene in each.scenes):
            # A search of a catalogue gives only the region's scenes, and a folder must agree.
            near = (
                s for s in each.scenes if not query.region or meets(_area(s, query), query.region)
            )
            for own in group_passes(near):
                last = datetime.combine(own.time.date(), time(23, 59, 59), UTC)
                late = (
                    s
                    for s in own.scenes
                    if s.time.date() > last.date() and s.time - last <= SAME_PASS
                )
                moved |= {scene.id: scene.model_copy(update={"time": last}) for scene in late}
    return [moved.get(scene.id, scene) for scene in scenes]


def _filters(query: Query) -> list[tuple[Callable[[Scene], bool], Callable[[list[Scene]], str]]]:
    satellite = re.fullmatch(r"(myd)\w+|(mod)13\w\w", query.sensor_name)
    platforms = ("", "aqua" if satellite[1] else "terra") if satellite else None
    if platform_in(query.sensor_name).startswith(("landsat", "noaa")):
        platforms = ("", platform_in(query.sensor_name))

    def other_sensor(scenes: list[Scene]) -> str:
        found = ", ".join(sorted({f"{each.sensor} {each.platform}".strip() for each in scenes}))
        return f"--sensor {query.sensor_name} removed all {len(scenes)}, which are {found}"

    def other_dates(scenes: list[Scene]) -> str:
        days = sorted(scene.time.date() for scene in scenes)
        given = " ".join(
            f"--{key} {day}" for key, day in (("start", query.start), ("end", query.end)) if day
        )
        return f"{given} removed all {len(scenes)}, which run from {days[0]} to {days[-1]}"

    def elsewhere(scenes: list[Scene]) -> str:
        areas = [_area(scene, query) for scene in scenes]
        extent = " ".join(f"{edge:.4f}" for edge in shapely.total_bounds(areas))
        assert query.region is not None
        turned = shapely.transform(query.region, lambda points: points[:, ::-1])
        hint = (
            "; longitude and latitude look swapped"
            if shapely.intersects(areas, turned).any()
            else ""
        )
        flag = query.region_flag
        return (
            f"{flag} removed all {len(scenes)}, which lie in {extent} (west south east north){hint}"
        )

    return [
        (
            lambda scene: (
                (not query.sensor or scene.sensor == query.sensor.name)
                and (not platforms or scene.platform in platforms)
            ),
            other_sensor,
        ),
        (lambda scene: query.covers(scene.time.date()), other_dates),
        (lambda scene: query.region is None or meets(_area(scene, query), query.region), elsewhere),
    ]


def _area(scene: Scene, query: Query) -> BaseGeometry | None:
    """The scene's footprint or its files' outline. None if they cannot be opened to tell."""
    if scene.footprint:
        return shapely.from_wkt(scene.footprint)
    for asset in scene.assets.values():
        try:
            stated = outline(asset.extent) if asset.extent else None
            if stated and query.region and meets(stated, query.region):
                return stated
            return outline(true_extent(asset, read_header(asset, query.store)))
        except ReadError:
            continue
    return None


def meets(area: BaseGeometry | None, region: BaseGeometry) -> bool:
    """Whether two areas in degrees meet, on either side of the antimeridian. None may."""
    shapely.prepare(region)
    return area is None or any(region.intersects(translate(area, by)) for by in (0, 360, -360))
