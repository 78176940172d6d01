"""The one step that opens every scene: its layers, version and place, and what its values mean."""

import time
from collections import defaultdict
from collections.abc import Callable, Sequence
from contextlib import suppress
from dataclasses import dataclass, field, replace
from functools import partial
from typing import TypeVar

import shapely

from cloudfree.errors import CloudfreeError, InputError, OutageError, ReadError
from cloudfree.geo.crs import LONLAT, METRES_A_DEGREE, nominal_metres, same_crs
from cloudfree.geo.extent import Extent
from cloudfree.io.hosts import CONNECTIONS, back_off
from cloudfree.io.limits import RunLimits
from cloudfree.io.locations import is_url
from cloudfree.io.providers import get_access
from cloudfree.io.store import Record, Store
from cloudfree.jobs.selection import Selection
from cloudfree.rasters import read_header
from cloudfree.rasters.file_windows import true_extent
from cloudfree.rasters.hdf4 import require_pyhdf
from cloudfree.rasters.remote_files import is_unversioned, may_change, with_version
from cloudfree.sensors import SENSORS
from cloudfree.sensors.scene import Asset, Scene, Skipped
from cloudfree.sources import checks
from cloudfree.sources.checks import Audit, Reading

T = TypeVar("T")

ATTEMPTS = 3
#: The share of its scenes that a job may lose. A small one may lose two, if it keeps more.
MOST_LOST = 0.25

#: A dry run opens this many remote scenes, from all over its dates, and reads their last overviews.
DRY_RUN_SCENES = 16
#: Local scenes of other days that are asked too, where a job has too few to judge a doubt by.
_FEWEST_SCENES = 8
_UNOPENED = "The files were not opened for this search. A run checks them all."


def for_each(scenes: Sequence[Scene], work: Callable[[Scene], T], limits: RunLimits) -> list[T]:
    """Map over scenes, many at a time where the work waits on a network."""

    def counted(scene: Scene) -> T:
        done = work(scene)
        limits.listener.advance(1)
        return done

    limits.listener.stage("Checking scenes", len(scenes))
    is_remote = any(is_url(asset.href) for scene in scenes for asset in scene.assets.values())
    return limits.map(counted, scenes, CONNECTIONS if is_remote else 1)


def with_layers(scene: Scene, layers: Sequence[str]) -> Scene | Skipped:
    """Keep just these layers. A scene that lacks one is skipped, and never taken as clear."""
    if missing := [layer for layer in layers if layer not in scene.assets]:
        return Skipped(id=scene.id, reason=f"it has no {', '.join(missing)}")
    return scene.model_copy(update={"assets": {layer: scene.assets[layer] for layer in layers}})


def check_access(job: Selection, scenes: Sequence[Scene]) -> None:
    """Raise ``InputError`` for a missing credential, consent or extra."""
    assets = (asset for scene in scenes for asset in scene.assets.values())
    for asset in {(each.access, each.href[:3], each.format): each for each in assets}.values():
        if (
            asset.access == "earth-search"
            and asset.href.startswith("s3://")
            and not job.requester_pays
        ):
            raise InputError(
                "Earth Search keeps these files in a requester-pays bucket, so AWS would bill you "
                "for the transfer. Add --requester-pays to accept that, or choose another --source."
            )
        if asset.format == "hdf4":
            require_pyhdf()
        get_access(asset.access).check(asset.href)


def with_versions(scene: Scene, store: Store) -> Scene:
    """Ask the server which version of each remote file it has, so that a change is noticed."""

    def file_of(asset: Asset) -> tuple[str, str | None]:
        return asset.href, asset.member if asset.format == "zarr" else None

    every = (each for asset in scene.assets.values() for each in (asset, asset.located_by) if each)
    asked = {file_of(asset): asset for asset in every if may_change(asset)}
    if not asked:
        return scene
    found = store.limits.map(partial(with_version, store=store), asked.values(), len(asked))
    files = dict(zip(asked, found, strict=True))

    def versioned(asset: Asset) -> Asset:
        if not (file := files.get(file_of(asset))):
            return asset
        own = file.model_dump(include={"version", "side_files", "is_watched"})
        return asset.model_copy(
            update=own | {"located_by": asset.located_by and versioned(asset.located_by)}
        )

    assets = {name: versioned(asset) for name, asset in scene.assets.items()}
    note = "Its server does not say when a file changes, so it is fetched again on every run."
    notes = (*scene.notes, *([note] if any(map(is_unversioned, assets.values())) else []))
    return scene.model_copy(update={"assets": assets, "notes": notes})


def _finest(extents: Sequence[Extent]) -> Extent:
    return min(extents, key=lambda extent: nominal_metres(extent.crs, extent.pixel))


def _declared(scene: Scene, bands: Sequence[str]) -> Extent | None:
    """The catalogue's word on a remote scene. A local one's files are simply opened."""
    extents = [scene.assets[band].extent for band in bands if is_url(scene.assets[band].href)]
    return _finest(list(filter(None, extents))) if extents and all(extents) else None


def _opened(scene: Scene, bands: Sequence[str], store: Store, tries: int) -> Extent | Skipped:
    for attempt in range(tries):
        try:
            assets = [scene.assets[band] for band in bands]
            return _finest([true_extent(asset, read_header(asset, store)) for asset in assets])
        except ReadError as error:
            reason = str(error)
        time.sleep(back_off(attempt) * (attempt < tries - 1))
    return Skipped(id=scene.id, reason=f"{reason} (tried {tries} times)")


def _from_footprint(scene: Scene) -> Extent | None:
    if not scene.footprint or not any(is_url(asset.href) for asset in scene.assets.values()):
        return None
    west, south, east, north = shapely.from_wkt(scene.footprint).bounds
    size = SENSORS[scene.sensor].metres / METRES_A_DEGREE
    shape = (int((north - south) / size) + 1, int((east - west) / size) + 1)
    return Extent(crs=LONLAT, transform=(size, 0, west, 0, -size, north), shape=shape)


def _by_catalogue(scene: Scene, bands: Sequence[str]) -> Extent | None:
    """Where a remote scene lies by its catalogue, for a dry run that opens only some."""
    return _declared(scene, bands) or _from_footprint(scene)


def locate(
    scene: Scene, bands: Sequence[str], store: Store, tries: int
) -> tuple[Scene | Skipped, Extent | None]:
    """Where the scene's finest band lies, by its own file. The scene notes a catalogue's error."""
    stated = _declared(scene, bands)
    if stated and scene.assets[bands[0]].format == "hdf4":
        return scene, stated  # opening it would download all of it, and its name gives its tile
    # A catalogue says which band is the finest, so the others need not be opened yet.
    finest = (
        [band for band in bands if scene.assets[band].extent == stated][:1] if stated else bands
    )
    found = _opened(scene, finest, store, tries)
    if isinstance(found, Skipped):
        return found, None
    claims = [extent for band in finest if (extent := scene.assets[band].extent)]
    if claims and not _agree(_finest(claims), found):
        note = "Its catalogue gives another CRS or place than its files, which were believed."
        scene = scene.model_copy(update={"notes": (*scene.notes, note)})
    return scene, found


def _agree(stated: Extent, found: Extent) -> bool:
    """Whether a file lies where it is said to. It may be a part that was cut out."""
    room = shapely.box(*stated.bounds).buffer(max(stated.pixel))
    return same_crs(stated.crs, found.crs) and room.contains(shapely.box(*found.bounds))


def check_faults(job: Selection, usable: int, skipped: Sequence[Skipped]) -> None:
    """Fail the run under ``--strict``, or when too many scenes are faulty."""
    faulty = [each for each in skipped if each.faulty]
    usable += sum(each.cloud_cover is not None for each in skipped)  # sound, though too cloudy
    named = "; ".join(f"{each.id}: {each.reason}" for each in faulty[:5])
    named += f"; and {len(faulty) - 5} more" if len(faulty) > 5 else ""
    if faulty and job.strict:
        raise CloudfreeError(f"--strict allows no faulty scene. {named}.")
    if len(faulty) > max(MOST_LOST * (len(faulty) + usable), min(2, usable - 1), 0):
        raise CloudfreeError(
            f"{len(faulty)} of {len(faulty) + usable} scenes cannot be used, which is too many to "
            f"trust a result. {named}. Mend them, or leave them out with --exclude."
        )


class Decision(Record):
    """How some scenes are read, and why."""

    text: str
    scenes: int
    #: The id of the first of them.
    example: str


@dataclass
class Checked:
    """What came of the check. ``found`` has each scene as it is to be read, or why it is not."""

    found: list[Scene | Skipped] = field(default_factory=list)
    extents: dict[str, Extent] = field(default_factory=dict)
    decisions: list[Decision] = field(default_factory=list)
    #: The faults that a flag would mend.
    questions: list[Skipped] = field(default_factory=list)


def _is_remote(scene: Scene) -> bool:
    return any(is_url(asset.href) for asset in scene.assets.values())


def check_scenes(
    scenes: Sequence[Scene],
    bands: Sequence[str],
    reading: Reading,
    others: Sequence[Scene] = (),
    most_remote: int | None = None,
) -> Checked:
    """Open and check the scenes, placing each by the finest of ``bands``.

    With ``most_remote``, the remote scenes beyond that many are believed, as are those that fail.
    """
    remote = [scene.id for scene in scenes if _is_remote(scene)]
    step = -(-len(remote) // most_remote) if most_remote and remote else 1
    unopened = set(remote) - set(remote[::step] if most_remote != 0 else ())

    def opened(scene: Scene) -> tuple[Audit | Scene | Skipped, Extent | None]:
        believed = _by_catalogue(scene, bands) if most_remote is not None else None
        if believed is None:
            return looked_at(scene, None)
        if scene.id not in unopened:
            with suppress(OutageError):
                return looked_at(scene, believed)
        return scene, believed

    def looked_at(
        scene: Scene, believed: Extent | None
    ) -> tuple[Audit | Scene | Skipped, Extent | None]:
        read = {name: scene.assets[name] for name in reading.layers}
        versioned = with_versions(scene.model_copy(update={"assets": read}), reading.store)
        versioned = versioned.model_copy(update={"assets": scene.assets | versioned.assets})
        located, extent = locate(versioned, bands, reading.store, tries=1 if believed else ATTEMPTS)
        if isinstance(located, Skipped):
            return (scene, believed) if believed else (located, None)
        own = replace(reading, metres=float("inf")) if believed else reading
        return checks.open_audit(located, own), extent

    results = for_each(scenes, opened, reading.store.limits)
    audits = [each for each, _ in results if isinstance(each, Audit)]
    checks.settle([*audits, *_other_days(audits, others, reading)], reading.stated)
    result, said = Checked(), defaultdict(list)
    for scene, (each, extent) in zip(scenes, results, strict=True):
        found = checks.checked(each) if isinstance(each, Audit) else each
        result.found.append(found)
        if isinstance(found, Skipped):
            if isinstance(each, Audit) and each.needs_flag:
                result.questions.append(found)
            continue
        assert extent is not None
        result.extents[scene.id] = extent
        texts = (
            checks.decisions(each, list(reading.layers)) if isinstance(each, Audit) else [_UNOPENED]
        )
        for text in texts:
            said[text].append(scene.id)
    result.decisions = [
        Decision(text=text, scenes=len(ids), example=ids[0]) for text, ids in said.items()
    ]
    return result


def _other_days(audits: Sequence[Audit], others: Sequence[Scene], reading: Reading) -> list[Audit]:
    if not audits or len(audits) >= _FEWEST_SCENES or not audits[0].scene.plain:
        return []
    usable = [s for s in others if not _is_remote(s) and s.assets.keys() >= set(reading.layers)]
    nearest = sorted(usable, key=lambda scene: abs(scene.time - audits[0].scene.time))
    return [checks.open_audit(scene, reading) for scene in nearest[: _FEWEST_SCENES - len(audits)]]
