"""Files on disk: those that a VRT draws on, and whether any has changed since the plan."""

import os
from collections.abc import Iterable, Iterator
from contextlib import suppress
from functools import lru_cache
from pathlib import Path
from xml.etree.ElementTree import Element, ParseError, fromstring

from cloudfree.errors import ChangedError, InputError, ReadError
from cloudfree.io.locations import is_url
from cloudfree.io.store import digest
from cloudfree.io.text import MOST_TEXT_BYTES, read_text
from cloudfree.sensors.scene import Asset

#: GDAL's side files, which can give a raster its place, its gaps or its scale. The first kind is
#: added to the file's name, and the second takes its suffix's place.
_ADDED = (".aux.xml", ".ovr", ".msk", ".aux", ".hdr")
_REPLACING = (".tfw", ".wld", ".tab", ".prj", ".aux", ".hdr", ".ige")


def is_vrt(path: str | Path) -> bool:
    """By its suffix."""
    return str(path).lower().endswith(".vrt")


def _root(path: Path) -> Element:
    try:
        return fromstring(read_text(path, "VRT", MOST_TEXT_BYTES))
    except (InputError, ParseError) as error:
        raise ReadError(f"{path.name} cannot be read as a VRT ({error})") from None


def _named(part: Element, path: Path) -> list[Path]:
    found = (
        each for each in part.iter() if each.tag.lower() in ("sourcefilename", "sourcedataset")
    )
    return [
        Path(path.parent if each.get("relativeToVRT") == "1" else "", (each.text or "").strip())
        for each in found
    ]


def source_files(path: Path) -> list[Path]:
    """All of them, through any other VRT. One that is remote or missing is a fault."""
    found, waiting = dict[Path, None](), [path]
    while waiting:
        vrt = waiting.pop()
        for source in _named(_root(vrt), vrt):
            # GDAL would fetch a remote one itself, with no word of whether it has changed.
            if not source.is_file():
                raise ReadError(
                    f"{vrt.name} draws on {source}, which is no file on disk. Put it there, or "
                    "make a GeoTIFF of the VRT with gdal_translate"
                )
            if (whole := source.resolve()) not in found and is_vrt(source):
                waiting.append(source)
            found[whole] = None
    return list(found)


def band_names(path: Path) -> list[str]:
    """For each band that is a whole file, that file's name. gdalbuildvrt keeps no other."""
    with suppress(ReadError):
        sources = [_named(band, path) for band in _root(path).findall("VRTRasterBand")]
        names = [own[0].stem if own else "" for own in sources]
        return names if len(set(names)) == len(names) > 1 else []
    return []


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
