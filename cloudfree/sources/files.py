"""A folder, a glob or a product file: finding the products in it."""

import glob
import os
from collections.abc import Iterator
from pathlib import Path

from cloudfree.errors import InputError, unknown_name
from cloudfree.sensors.scene import Skipped
from cloudfree.sources.base import Listing, Query
from cloudfree.sources.geotiffs import geotiff_scenes
from cloudfree.sources.granules import companions, is_granule, local_part
from cloudfree.sources.hdf import hdf_scene
from cloudfree.sources.providers import PROVIDERS
from cloudfree.sources.safe import is_safe, safe_scenes
from cloudfree.text.locations import file_name, is_url

_RASTERS = (".tif", ".tiff", ".jp2")
_ARCHIVES = (".zip", ".tar", ".gz", ".tgz")


def matching_paths(source: str) -> list[Path]:
    """The file or folder that ``--source`` names, or what its glob matches."""
    if Path(source).exists():
        return [Path(source)]
    if not (matches := sorted(map(Path, glob.glob(source, recursive=True)))):
        hint = unknown_name("provider", file_name(source), PROVIDERS)
        raise InputError(f"--source: nothing is at {source}. Check the path. Or else: {hint}")
    return matches


def local_files(query: Query) -> Listing | None:
    """List the products at any depth, leaving out the job's own output and store."""
    source = query.source
    if is_url(source):
        return None
    matches = matching_paths(source)
    own = set(map(Path, query.own_folders)) - {Path(source)}
    products = list(dict.fromkeys(each for match in matches for each in _products(match, own)))
    products = list(dict.fromkeys([*products, *(c for each in products for c in companions(each))]))
    root = Path(
        os.path.commonpath([match if match.is_dir() else match.parent for match in matches])
    )
    rasters = [path for path in products if path.suffix.lower() in _RASTERS]
    listing = geotiff_scenes(rasters, root, query)
    for path in products:
        if is_safe(path):
            for scene in safe_scenes(path, query):
                listing.add(scene)
        elif is_granule(path.name):
            listing.add(local_part(path))
        elif path.suffix.lower() == ".hdf":
            listing.add(hdf_scene(path, query))
        elif path.suffix.lower() in _ARCHIVES:
            reason = "it is an archive, and only Sentinel-2 zips are read. Unpack it"
            listing.add(Skipped(id=path.name, reason=reason, faulty=False))
    if not listing.scenes and not listing.skipped:
        raise InputError(
            f"No scene was found: {source} holds no GeoTIFF, JPEG 2000, HDF4 or Sentinel-2 "
            "product. Check --source."
        )
    return listing


def _products(path: Path, own: set[Path]) -> Iterator[Path]:
    if path in own:
        return
    if not path.is_dir() or is_safe(path):
        yield path
        return
    for child in sorted(path.iterdir()):
        looped = child.is_symlink() and child.resolve() in path.resolve().joinpath("x").parents
        earlier_output = all((child / name).is_file() for name in ("summary.json", "report.html"))
        if not (child.name.startswith((".", "__MACOSX")) or looped or earlier_output):
            yield from _products(child, own)
