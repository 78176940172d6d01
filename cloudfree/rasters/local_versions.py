"""Which version of a file on disk a scene was planned with, and whether that is still there."""

import os
from collections.abc import Iterable, Iterator
from contextlib import suppress
from functools import lru_cache
from pathlib import Path

from cloudfree.errors import ChangedError, ReadError
from cloudfree.rasters.vrt import is_vrt, source_files
from cloudfree.sensors.scene import Asset
from cloudfree.store import digest
from cloudfree.text.locations import is_url

#: GDAL's side files, which can give a raster its place, its gaps or its scale. The first kind is
#: added to the file's name, and the second takes its suffix's place.
_ADDED = (".aux.xml", ".ovr", ".msk", ".aux", ".hdr")
_REPLACING = (".tfw", ".wld", ".tab", ".prj", ".aux", ".hdr", ".ige")


def _stamps(paths: Iterable[str | Path]) -> Iterator[str]:
    for path in paths:
        # Most side files are not there, and asking so is several times quicker than ``stat``.
        if not os.access(path, os.F_OK):
            continue
        with suppress(OSError):
            stat = Path(path).stat()
            # The change time catches an edit that kept the size and put the modification time back.
            yield f"{stat.st_size}:{stat.st_mtime_ns}:{stat.st_ctime_ns}"


def _changed_at(stamp: str) -> int:
    return int(stamp.rpartition(":")[2])


def local_version(path: str | Path) -> str:
    """A text that changes when a file or its side files do, or any file in a Zarr store or VRT."""
    if Path(path).is_dir():
        inside = (Path(folder, name) for folder, _, names in os.walk(path) for name in ("", *names))
        stamps = sorted(_stamps(inside))
        latest = max(map(_changed_at, stamps), default=0)
        return f"{digest(stamps)}:{latest}:{Path(path).stat().st_ctime_ns}"
    stem, suffix = str(path).removesuffix(Path(path).suffix), Path(path).suffix
    replacing = dict.fromkeys(
        [*_REPLACING, f"{suffix[:2]}{suffix[-1:]}w".lower(), f"{suffix}w".lower()]
    )
    sides = [(str(path), end) for end in _ADDED] + [(stem, end) for end in replacing]
    # Where letter case does not count, both spellings are one file.
    found = (next(_stamps((start + end, start + end.upper())), None) for start, end in sides)
    own = list(_stamps([path]))
    sources = _stamps(_drawn_on(str(path), *own)) if own else ()
    return " ".join(filter(None, (*own, *sources, *found))) or "missing"


@lru_cache(maxsize=4096)
def _drawn_on(path: str, stamp: str) -> list[Path]:
    with suppress(ReadError):  # reading the VRT will say so
        return source_files(Path(path)) if is_vrt(path) else []
    return []


def check_unchanged(asset: Asset) -> None:
    """Raise ``ChangedError`` if the file is no longer the one that was checked and masked.

    Call it after reading. Side files do not count, since QGIS writes one for a mere look.
    """
    if asset.located_by:
        check_unchanged(asset.located_by)
    if is_url(asset.href) or not asset.version or Path(asset.href).is_dir():
        return
    now = list(_stamps([asset.href]))
    now += _stamps(_drawn_on(asset.href, *now)) if now else ()
    if now != asset.version.split()[: len(now)]:
        raise ChangedError(asset.href)


def check_part_unchanged(asset: Asset, part: str) -> None:
    """The same for one file of a Zarr store, which has too many to look at all for each read."""
    root, times = Path(asset.href), asset.version.split(" ")[0].split(":")[1:]
    if len(times) != 2:
        return
    (latest, made), path = map(int, times), root / part
    # A chunk that was removed has changed its folder.
    there = next(each for each in (path, *path.parents) if each.exists())
    if there != root and there.stat().st_ctime_ns > latest:
        raise ChangedError(asset.href)
    # An older store may have been moved into its place. A side file only makes the folder newer.
    if (now := root.stat()).st_ctime_ns != made and now.st_mtime_ns <= latest:
        raise ChangedError(asset.href)
