"""Making sure of the scenes: their layers, credentials, versions, places and offsets."""

import time
from collections.abc import Callable, Sequence
from concurrent.futures import ThreadPoolExecutor
from contextlib import suppress
from typing import TypeVar

import shapely

from cloudfree.errors import CloudfreeError, InputError, ReadError
from cloudfree.geo.crs import LONLAT, METRES_A_DEGREE, nominal_metres
from cloudfree.geo.extent import Extent
from cloudfree.jobs.selection import Selection
from cloudfree.rasters import read_header
from cloudfree.rasters.file_windows import true_extent
from cloudfree.rasters.hdf4 import require_pyhdf
from cloudfree.remote.access import get_access
from cloudfree.remote.http import CONNECTIONS, back_off
from cloudfree.sensors import SENSORS
from cloudfree.sensors.scene import Asset, Scene, Skipped
from cloudfree.store import Store
from cloudfree.text.locations import is_url

T = TypeVar("T")

_ATTEMPTS = 3


def for_each(scenes: Sequence[Scene], work: Callable[[Scene], T]) -> list[T]:
    """Map over scenes, many at a time where the work waits on a network."""
    if not any(is_url(asset.href) for scene in scenes for asset in scene.assets.values()):
        return list(map(work, scenes))
    with ThreadPoolExecutor(CONNECTIONS) as pool:
        return list(pool.map(work, scenes))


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


def with_versions(scene: Scene) -> Scene:
    """Ask the server which version of each remote file it has, so that a change is noticed."""
    versions: dict[str, str] = {}

    def versioned(asset: Asset) -> Asset:
        access = get_access(asset.access)
        if not is_url(asset.href) or access.immutable:
            return asset
        if asset.href not in versions:
            versions[asset.href] = ""
            # Some servers refuse HEAD. If the file is really out of reach, reading it will say so.
            with suppress(ReadError):
                versions[asset.href] = access.version(asset.href)
        version = f"{asset.version} {versions[asset.href]}"
        located_by = asset.located_by and versioned(asset.located_by)
        return asset.model_copy(update={"version": version, "located_by": located_by})

    return scene.model_copy(update={"assets": {k: versioned(v) for k, v in scene.assets.items()}})


def _finest(extents: Sequence[Extent]) -> Extent:
    return min(extents, key=lambda extent: nominal_metres(extent.crs, extent.pixel))


def _declared(scene: Scene, bands: Sequence[str]) -> Extent | None:
    """The catalogue's word on a remote scene. A local one's files are simply opened."""
    extents = [scene.assets[band].extent for band in bands if is_url(scene.assets[band].href)]
    return _finest(list(filter(None, extents))) if extents and all(extents) else None


def _opened(scene: Scene, bands: Sequence[str], store: Store) -> Extent | Skipped:
    for attempt in range(_ATTEMPTS):
        try:
            assets = [scene.assets[band] for band in bands]
            return _finest([true_extent(asset, read_header(asset, store)) for asset in assets])
        except ReadError as error:
            reason = str(error)
        time.sleep(back_off(attempt) * (attempt < _ATTEMPTS - 1))
    return Skipped(id=scene.id, reason=f"{reason} (tried {_ATTEMPTS} times)")


def _from_footprint(scene: Scene) -> Extent | None:
    if not scene.footprint or not any(is_url(asset.href) for asset in scene.assets.values()):
        return None
    west, south, east, north = shapely.from_wkt(scene.footprint).bounds
    size = SENSORS[scene.sensor].metres / METRES_A_DEGREE
    shape = (int((north - south) / size) + 1, int((east - west) / size) + 1)
    return Extent(crs=LONLAT, transform=(size, 0, west, 0, -size, north), shape=shape)


def locate(
    scenes: Sequence[Scene], bands: Sequence[str], store: Store, dry_run: bool
) -> list[Extent | Skipped]:
    """Where each scene's finest band lies.

    Opening thousands of remote files would be slow, so a catalogue is believed once one of its
    scenes bears it out. A dry run believes it outright.
    """
    declared = {scene.id: _declared(scene, bands) for scene in scenes}
    if dry_run:
        declared = {scene.id: declared[scene.id] or _from_footprint(scene) for scene in scenes}
    for scene in [scene for scene in scenes if declared[scene.id] and not dry_run][:3]:
        found, stated = _opened(scene, bands, store), declared[scene.id]
        if isinstance(found, Extent) and stated:
            if found.shape != stated.shape or not shapely.box(*found.bounds).equals_exact(
                shapely.box(*stated.bounds), found.pixel[0] / 100
            ):
                declared = {}
            break
    return for_each(scenes, lambda scene: declared.get(scene.id) or _opened(scene, bands, store))


def check_faults(job: Selection, usable: int, skipped: Sequence[Skipped]) -> None:
    """Fail the run under ``--strict``, or when most scenes are faulty."""
    faulty = [each for each in skipped if each.faulty]
    named = "; ".join(f"{each.id}: {each.reason}" for each in faulty[:5])
    named += f"; and {len(faulty) - 5} more" if len(faulty) > 5 else ""
    if faulty and job.strict:
        raise CloudfreeError(f"--strict allows no faulty scene. {named}.")
    if len(faulty) > usable:
        raise CloudfreeError(
            f"{len(faulty)} of {len(faulty) + usable} scenes cannot be used, which is too many to "
            f"trust a result. {named}."
        )
