"""Making the plan."""

from collections import Counter, defaultdict
from collections.abc import Iterator, Sequence
from dataclasses import replace
from itertools import compress
from operator import not_

from shapely.geometry.base import BaseGeometry

from cloudfree.errors import InputError
from cloudfree.geo.crs import METRES_A_DEGREE, nominal_metres, parse_crs
from cloudfree.geo.extent import Extent
from cloudfree.geo.region import read_region
from cloudfree.io.dates import widened
from cloudfree.io.filters import Condition, Exclusion
from cloudfree.io.store import Store
from cloudfree.jobs.composite import Job
from cloudfree.methods.functions import Function
from cloudfree.methods.masks.cleanup import DarkGround
from cloudfree.models.auto.cells import quarter_size
from cloudfree.rasters.bilinear import bilinear_reach
from cloudfree.sensors import GENERIC, SENSORS, get_sensor
from cloudfree.sensors.scene import Pass, group_passes
from cloudfree.sensors.units import SUN
from cloudfree.sources import Listing, Query, find_scenes
from cloudfree.sources.checks import Reading, Stated
from cloudfree.sources.checks.claims import BY_FLAGS
from cloudfree.sources.checks.layers import name_quality_layers
from cloudfree.sources.containers import RASTER_SUFFIXES
from cloudfree.steps.plan.bands import DEFAULT_BANDS, bands_to_read, output_bands, satellite_hint
from cloudfree.steps.plan.checking import Checked
from cloudfree.steps.plan.history import (
    checked_bands,
    gather_history,
    history_days,
    is_near,
    with_history,
)
from cloudfree.steps.plan.layout import (
    area_to_search,
    cover_warnings,
    fixed_extent,
    lay_out,
    lay_out_fixed,
    pixels_within,
)
from cloudfree.steps.plan.methods import (
    build_masks,
    build_rules,
    check_spreads,
    mask_names,
    mask_setup,
    match_class_rasters,
    own_functions,
)
from cloudfree.steps.plan.periods import (
    Span,
    check_for_fitting,
    make_periods,
    make_spans,
    with_passes_around,
)
from cloudfree.steps.plan.record import Plan
from cloudfree.steps.plan.screening import add_twins, screen_scenes
from cloudfree.steps.plan.sizing import (
    Workload,
    fit_chunk,
    size_tiles,
    size_warnings,
    straddles_blocks,
)

_MOST_UPSAMPLING = 200


def make_plan(job: Job, store: Store, assessed: bool = False) -> Plan:
    """Search, check what was found, and lay the work out. No pixel is composited.

    A job that will be ``assessed`` gets history for its verdict, whatever its mask.
    """
    functions = own_functions(job)
    rules = build_rules(job, functions)
    check_spreads(job, rules)
    if job.crs:
        parse_crs(job.crs)
    given, fixed = read_region(job.bbox, job.region), fixed_extent(job, store)
    region = area_to_search(job, fixed, given) if fixed else given
    query = _query(job, region, fixed, store)
    listing = find_scenes(query)
    name_quality_layers(listing, store)
    warnings = [*listing.notes, *_job_warnings(job, functions)]
    sensor = SENSORS[listing.scenes[0].sensor]
    spans = _spans(job, listing)
    if any("s2cloudless" in name for name in job.mask):
        add_twins(query, listing, job.l1c_source)
    class_rasters = match_class_rasters(job, listing, store, warnings)
    present = Counter(layer for scene in listing.scenes for layer in scene.assets)
    available = sorted(present)
    usual = [layer for layer in available if 2 * present[layer] > len(listing.scenes)]
    patchy = sensor.stand_ins({scene.platform for scene in listing.scenes})
    usual = [layer for layer in usual if layer not in patchy]
    terms = output_bands(job, sensor, listing.scenes, available, warnings)
    bands, (reads, spectral) = list(terms), bands_to_read(job, terms, rules, available)
    # Which layers a mask reads does not depend on the pixel size, which is not known yet.
    names, setup = (
        mask_names(job),
        mask_setup(job, sensor, available, usual, sensor.metres, functions, class_rasters, store),
    )
    masks = build_masks(names, setup)
    layers = [*reads, *(layer for mask in masks for layer in mask.layers)]
    trusted = {layer for mask in masks if not mask.tiles.with_history for layer in mask.layers}
    if job.project_shadows:
        setup.require("with --project-shadows", DarkGround.layers)
        layers += DarkGround.layers
    layers = list(dict.fromkeys(layers))

    warnings += setup.notes
    warnings += [
        f"Dead detectors leave rows of {band} empty in some of these scenes, and those rows give "
        f"no observation. {other} has no such gaps."
        for band, other in patchy.items()
        if band in layers
    ]
    if not job.bands and bands == [SUN]:
        warnings.append("There are no radiances, so only classes and clear counts can be made.")
    elif not job.bands and tuple(bands) != DEFAULT_BANDS:
        warnings.append(
            f"The scenes lack some of the usual bands, so the output has {', '.join(bands)}."
            + satellite_hint(sensor, listing.scenes)
        )
    if sensor is GENERIC and not job.sensor:
        warnings.append("The files do not name their sensor. If you know it, give --sensor.")
    as_found = listing.scenes
    stated = Stated(job.scale, job.offset, job.qa_codes)
    reading = Reading(layers, _metres(job, fixed), region, stated, store, trusted)
    checked = screen_scenes(job, listing, reads[:spectral], reading, warnings)
    extents = checked.extents
    warnings += _unused_flags(job, listing, checked)

    passes = group_passes(listing.scenes)
    grid, window, covered, clip = (
        lay_out_fixed(job, fixed, given, extents)
        if fixed
        else lay_out(job, region, passes, extents)
    )
    periods = make_periods(spans, passes, short=job.fits_through_time)
    if job.fits_through_time:
        periods = with_passes_around(job, periods, passes)
    if (
        not fixed
        and parse_crs(grid.crs).is_geographic
        and not parse_crs(own := next(iter(extents.values())).crs).is_geographic
    ):
        better = own if own.startswith("EPSG:") else "with a UTM zone"
        warnings.append(
            f"Pixels in degrees are not square on the ground. --crs {better} would keep areas true."
        )
    warnings += cover_warnings(grid, window, clip, extents.values())
    share = 1 if clip is None else clip.area / (window.shape[0] * window.shape[1])
    observed = (pixels_within(extent, grid, window) for extent in extents.values())
    job.check_size(max(share * sum(observed), window.shape[0] * window.shape[1] * share))
    finest = min(nominal_metres(extent.crs, extent.pixel) for extent in extents.values())
    coarsening = nominal_metres(grid.crs, grid.pixel) / finest
    if coarsening < 1 / _MOST_UPSAMPLING:
        raise InputError(
            f"A pixel of {finest * coarsening:.2g} m is far finer than the scenes' {finest:.0f} m. "
            "Give --resolution in metres, or in degrees together with --crs EPSG:4326."
        )
    masks = build_masks(
        names, replace(setup, metres=nominal_metres(grid.crs, grid.pixel), notes=[])
    )
    compared = [layer for mask in masks if mask.tiles.with_history for layer in mask.layers]
    compared = list(dict.fromkeys([*compared, *(checked_bands(reads) if assessed else ())]))
    days = history_days(job, sensor)
    cells = quarter_size(replace(setup, metres=finest * coarsening)) * finest * coarsening
    for_history = replace(reading, layers=compared, metres=cells)
    history = gather_history(job, listing.history, spans, for_history, days, as_found)
    periods = with_history(periods, spans, (*passes, *history.passes), days)
    # Tiles decide the classes, and a fit through time must leave the seen pixels as they were.
    sized = [each for each in periods if each.published or not job.fits_through_time]
    tiles = size_tiles(masks, sized, coarsening)
    deepest = max(len(period.passes) for period in periods)
    swaths = any(asset.located_by for asset in listing.scenes[0].assets.values())
    if swaths and job.resampling == "bilinear":
        warnings.append("--resampling was not used: a swath always gives its nearest pixel.")
    is_bilinear = job.resampling == "bilinear" and not (swaths or job.dry_run)
    files = [scene.assets[band] for scene in listing.scenes for band in reads]
    interpolated = bilinear_reach(grid, files, store) if is_bilinear else 0
    straddling = coarsening < 1.5 and not swaths and straddles_blocks(grid, extents.values())
    planes, held = len({*reads, *bands}), max(len(period.around) for period in periods)
    load = Workload(window, deepest, planes, coarsening, straddling, tiles, held, len(bands))
    sizes = fit_chunk(job, replace(load, stacked=len(periods)) if job.stack else load)
    warnings += size_warnings(job, sizes.chunk)
    return Plan(
        job=job,
        sensor=sensor.name,
        available=tuple(available),
        usual=tuple(usual),
        bands=tuple(bands),
        reads=tuple(reads),
        spectral=spectral,
        grid=grid,
        coarsening=coarsening,
        interpolated=interpolated,
        window=window,
        covered=covered,
        clip=None if clip is None else clip.wkb_hex,
        chunk=sizes.chunk,
        tile=tiles.side,
        base_tile=tiles.base_side,
        chunks_at_once=sizes.chunks_at_once,
        stack_bytes=sizes.stack_bytes,
        held_bytes=sizes.held_bytes,
        cache_bytes=sizes.cache_bytes,
        passes=tuple(passes),
        periods=tuple(periods),
        extents=extents,
        skipped=tuple(listing.skipped),
        warnings=(*warnings, *_scene_notes((*passes, *history.passes))),
        history=history,
        decisions=tuple(checked.decisions),
        terms={name: term for name, term in terms.items() if term is not None},
        class_rasters=class_rasters,
        functions=functions,
    )


def _job_warnings(job: Job, functions: Sequence[Function]) -> Iterator[str]:
    if job.out.lower().endswith((*RASTER_SUFFIXES, ".vrt", ".nc", ".png")):
        yield (
            f"--out {job.out} becomes a folder, and not a file, since a run writes several. The "
            "image is inside it."
        )
    choices = {choice for name in job.mask for choice in name.split("|")}
    unused = {
        "scl_keep": ("--mask scl", "scl" in choices),
        "mask_resolution": ("s2cloudless and csmask", choices & {"s2cloudless", "csmask"}),
        "l1c_source": ("s2cloudless", "s2cloudless" in choices),
        "target_date": (
            "best-pixel, smooth and --fill estimate",
            "best-pixel" in job.rule or job.fits_through_time,
        ),
        "fill_days": ("--fill estimate or nearest, and smooth", job.days_outside),
    }
    for name, (used_by, is_used) in unused.items():
        if not is_used and getattr(job, name) != Job.model_fields[name].default:
            yield f"--{name.replace('_', '-')} was not used: it is for {used_by}."
    for each in functions:
        if each.fault:
            yield (
                f"The {each.kind} {each.name} uses a value that cannot be copied ({each.fault}). "
                "An edit could go unnoticed, so its results are made anew on every run."
            )


def _metres(job: Job, fixed: Extent | None) -> float:
    """The pixel size that the job asks for, or 0 for the scenes' own."""
    if fixed and job.like:
        return nominal_metres(fixed.crs, fixed.pixel)
    in_degrees = job.crs and parse_crs(job.crs).is_geographic and (job.resolution or 0) < 1
    return (job.resolution or 0) * (METRES_A_DEGREE if in_degrees else 1)


def _unused_flags(job: Job, listing: Listing, checked: Checked) -> Iterator[str]:
    used = any(BY_FLAGS in each.text for each in checked.decisions)
    open_to_them = any(scene.plain or scene.offset_in_doubt for scene in listing.scenes)
    if (job.offset is not None or job.scale) and not used and not open_to_them:
        yield "--offset and --scale were not used: the scenes' own metadata settles both."
    if job.qa_codes and not any(job.qa_codes in each.text for each in checked.decisions):
        yield "--qa-codes was not used: the job reads no Fmask, and no quality layer of Landsat."


def _query(job: Job, region: BaseGeometry | None, fixed: Extent | None, store: Store) -> Query:
    """What to search for, with the days added that gaps may be filled from."""
    start, end = widened(job.start, job.end, job.days_outside)
    sensor = get_sensor(job.sensor) if job.sensor else None
    flags = ("bbox", "region", "like", "tile")
    return Query(
        sources=job.sources,
        store=store,
        sensor=sensor,
        sensor_name=job.sensor or "",
        collections=job.collection,
        start=start,
        end=end,
        region=region,
        region_flag=next((f"--{name}" for name in flags if getattr(job, name)), "--region"),
        resolution=_metres(job, fixed) if job.like else job.resolution,
        band_order=job.band_order,
        date_order=job.date_order,
        out=job.out,
        check_size=job.check_size,
        history=history_days(job, sensor),
        conditions=tuple(map(Condition.parse, job.query)),
        exclusions=tuple(map(Exclusion.parse, job.exclude)),
        tile=job.tile,
    )


def _spans(job: Job, listing: Listing) -> list[Span]:
    """The periods' spans. Scenes in none of them become history, unless they may fill gaps."""
    days = [scene.time.date() for scene in listing.scenes]
    spans = make_spans(job, job.start or min(days), job.end or max(days))
    if job.fits_through_time:
        check_for_fitting(job, spans)
    reach = [(start, end) for _, start, end in spans]
    within = [is_near(day, reach, job.days_outside) for day in days]
    if not any(within):
        flag = "--season" if job.season else "--start and --end"
        raise InputError(
            f"No scene was found: {flag} removed all {len(days)}, which run from {min(days)} to "
            f"{max(days)}."
        )
    if job.fill != "nearest" or job.fits_through_time:
        listing.history += compress(listing.scenes, map(not_, within))
        listing.scenes = list(compress(listing.scenes, within))
    return spans


def _scene_notes(passes: Sequence[Pass]) -> list[str]:
    """One warning for each kind of note, however many scenes have it."""
    noted = defaultdict(list)
    for scene in (scene for each in passes for scene in each.scenes):
        for note in scene.notes:
            noted[note].append(scene.id)
    return [
        f"{ids[0]}{f' and {len(ids) - 1} more' if len(ids) > 1 else ''}: {note}"
        for note, ids in noted.items()
    ]
