"""Labels as users make them: polygons, points, a CSV of points, or class rasters."""

import glob
import hashlib
from collections.abc import Iterable
from pathlib import Path

from cloudfree.errors import InputError
from cloudfree.geo.grid import Grid, Window
from cloudfree.io.store import Store, digest
from cloudfree.models.labels.base import Labels
from cloudfree.models.labels.rasters import RasterLabels, is_geotiff
from cloudfree.models.labels.vectors import VectorLabels

__all__ = ["Labels", "label_files", "label_hashes", "open_labels"]


def label_files(location: str) -> list[Path]:
    """The file that ``--labels`` names, or the class rasters in its folder or glob."""
    path = Path(location)
    if path.is_file():
        return [path]
    found = path.iterdir() if path.is_dir() else map(Path, glob.glob(location))
    if not (rasters := sorted(filter(is_geotiff, found))):
        raise InputError(f"--labels: there is no file, and no folder of GeoTIFFs, at {location}.")
    return rasters


def label_hashes(name: str, location: str | None, scenes: Iterable[str]) -> list[str]:
    """What labels are known again by: their files' hashes, or a mask's name with each scene.

    The labelling page rewrites its raster at every click, but names it for its pass and grid.
    """
    if location is None:
        return [digest(name, scene) for scene in scenes]
    hashes = []
    for path in label_files(location):
        with path.open("rb") as file:
            hashes.append(hashlib.file_digest(file, "sha256").hexdigest()[:32])
        if path.with_suffix(".npz").is_file():
            hashes.append(digest(path.name))
    return hashes


def open_labels(
    location: str,
    grid: Grid,
    image: Window,
    store: Store,
    field: str | None,
    crs: str | None,
    *,
    clouds: bool = True,
) -> Labels:
    """With ``clouds``, classes must be those of a class raster, and labels belong to a date."""
    paths = label_files(location)
    if is_geotiff(paths[0]):
        return RasterLabels(paths, grid, store, clouds)
    return VectorLabels(paths[0], grid, image, field, crs, clouds)
