"""A folder, a glob or a product file: finding the products in it."""

import glob
import os
import re
from collections.abc import Iterator
from contextlib import suppress
from pathlib import Path

from cloudfree.errors import InputError, ReadError, unknown_name
from cloudfree.io.dates import find_time
from cloudfree.io.locations import file_name, is_url, printable, redact
from cloudfree.io.providers import access_for
from cloudfree.io.size_limit import MARKER
from cloudfree.rasters import archives
from cloudfree.rasters.base import TAG_BYTES, is_own_raster
from cloudfree.rasters.local_files import is_vrt, local_version, source_files
from cloudfree.rasters.remote_files import unknown_version, with_version
from cloudfree.sensors.scene import Asset, Skipped
from cloudfree.sources.base import Listing, Query
from cloudfree.sources.containers import RASTER_SUFFIXES, archive_entries, cube_entries, cube_format
from cloudfree.sources.modis import companions, hdf_scene, is_granule, local_part
from cloudfree.sources.plain import plain_scenes
from cloudfree.sources.plain_files import Entry
from cloudfree.sources.providers import PROVIDERS
from cloudfree.sources.safe import holds_safe, is_safe, safe_scenes

#: How TIFF, BigTIFF, JPEG 2000 and ERDAS Imagine files begin.
_RASTER_MARKS = (b"II*\0", b"MM\0*", b"II+\0", b"MM\0+", b"\0\0\0\x0cjP", b"EHFA_HEADER")
_ENVI_SUFFIXES = (".dat", ".bsq", ".bil", ".bip", ".img", ".envi", "")
#: Side files and unfinished downloads, which begin like rasters.
_NO_SCENES = (".ovr", ".msk", ".aux", ".rrd", ".part", ".partial", ".crdownload", ".tmp", ".bak")


def glob_paths(pattern: str) -> list[Path]:
    """The file or folder of that name, or else whatever it matches as a glob."""
    if Path(pattern).exists():
        return [Path(pattern)]
    # The folders that exist are meant as they are, though their names may have brackets.
    there = next((folder for folder in Path(pattern).parents if folder.is_dir()), Path())
    pattern = str(Path(glob.escape(str(there)), Path(pattern).relative_to(there)))
    return sorted(map(Path, glob.glob(pattern, recursive=True)))


def matching_paths(source: str) -> list[Path]:
    """The same for ``--source``, which must match something."""
    if not (matches := glob_paths(source)):
        message, name = f"--source: nothing is at {source}. Check the path.", file_name(source)
        if re.fullmatch(r"[\w -]+", name):  # with a suffix or a wildcard, it is no provider's name
            message += f" Or else: {unknown_name('provider', name, PROVIDERS)}"
        raise InputError(message)
    return matches


def _refuse_query(query: Query) -> None:
    if query.conditions:
        raise InputError(
            f"--query is for STAC items, and {redact(query.source)} is no catalogue. Use "
            "--exclude, --start and --end, or --max-cloud."
        )


def remote_cube(query: Query) -> Listing | None:
    """A NetCDF file or a Zarr store on a server."""
    if not is_url(query.source) or not (kind := cube_format(query.source)):
        return None
    _refuse_query(query)
    access = access_for(query.source)
    cube = Asset(href=query.source, format=kind, access=access, plain=True)
    # Any of a Zarr store's thousands of chunks can be written again, and nothing else shows it.
    cube = (
        cube.model_copy(update={"version": unknown_version()})
        if kind == "zarr"
        else with_version(cube, query.store)
    )
    try:
        entries = cube_entries(cube, Path("/", file_name(query.source)), query.store)
    except ReadError as error:
        raise InputError(f"Cannot open the source: {error}. Check --source.") from None
    return plain_scenes(entries, Path("/"), query, alone=True)


def local_files(query: Query) -> Listing | None:
    """List the products at any depth."""
    source = query.source
    if is_url(source):
        return None
    _refuse_query(query)
    matches = [path for each in query.sources for path in matching_paths(each)]
    products = list(dict.fromkeys(each for match in matches for each in products_in(match)))
    products = list(dict.fromkeys([*products, *(c for each in products for c in companions(each))]))
    root = Path(os.path.commonpath([each if _is_folder(each) else each.parent for each in matches]))
    listing, entries = Listing(), []
    for path in products:
        try:
            entries += _read(path, query, listing)
        except ReadError as error:
            time = find_time(path.name, "dmy")
            faulty = (
                query.covers(time.date())
                if time
                else path in matches or bool(cube_format(str(path)))
            )
            listing.add(Skipped(id=printable(path.name), reason=str(error), faulty=faulty))
    plain = _plain_scenes_once(entries, root, query, alone=not listing.scenes)
    listing = Listing(plain.scenes + listing.scenes, plain.skipped + listing.skipped)
    if Path(source, "catalog.json").is_file():
        reason = "it lists earlier composites. To read those, give that file as --source"
        listing.add(Skipped(id="catalog.json", reason=reason, faulty=False))
    if not listing.scenes and not listing.skipped:
        raise InputError(
            f"No scene was found: {source} holds no GeoTIFF, JPEG 2000, VRT, NetCDF, Zarr, HDF4 or "
            "Sentinel-2 product, and no archive of them. Check --source."
        )
    return listing


def _plain_scenes_once(entries: list[Entry], root: Path, query: Query, alone: bool) -> Listing:
    """A VRT of files that are listed too is only a view of them, unless they need its names."""
    views, drawn_on = set(), set()
    stacks = [each for each in entries if is_vrt(each.path)]
    listed = {each.path.resolve() for each in entries} if stacks else set()
    for stack in stacks:
        with suppress(ReadError):
            if listed.issuperset(sources := source_files(stack.path)):
                views.add(stack)
                drawn_on.update(sources)
    if not views:
        return plain_scenes(entries, root, query, alone)
    try:
        return plain_scenes([each for each in entries if each not in views], root, query, alone)
    except InputError:
        others = [each for each in entries if each.path.resolve() not in drawn_on]
        return plain_scenes(others, root, query, alone)


def _read(path: Path, query: Query, listing: Listing) -> list[Entry]:
    """Add a product that describes itself to the listing, or else return the rasters in it."""
    kind, is_hdf = cube_format(str(path)), path.suffix.lower() == ".hdf"
    if not (kind or is_hdf or is_safe(path) or archives.is_archive(path.name) or _is_raster(path)):
        return []
    if printable(str(path)) != str(path):
        raise ReadError(f"the name {printable(str(path))} is not plain UTF-8 text. Rename it")
    if is_hdf:
        listing.add(local_part(path) if is_granule(path.name) else hdf_scene(path, query))
        return []
    if is_safe(path):
        members = [file.relative_to(path).as_posix() for file in path.rglob("*.*")]
    else:
        file = Asset(href=str(path), version=local_version(path), plain=True)
        if kind:
            return cube_entries(file.model_copy(update={"format": kind}), path, query.store)
        if not archives.is_archive(path.name):
            return [Entry(path, file)]
        if not holds_safe(path, members := list(archives.members(file, query.store))):
            return archive_entries(file, members)
    for scene in safe_scenes(path, members, query):
        listing.add(scene)
    return []


def holds_scenes(folder: Path) -> bool:
    """Whether there is any product or raster in it that cloudfree did not write."""
    for path in products_in(folder):
        if path.is_dir() or path.suffix.lower() == ".hdf" or cube_format(str(path)):
            return True
        if archives.is_archive(path.name) and find_time(path.name, "dmy"):
            return True
        if (
            _is_raster(path)
            and not is_vrt(path)
            and find_time(str(path.relative_to(folder)), "dmy")
        ):
            with path.open("rb") as file:
                if not is_own_raster(file.read(TAG_BYTES)):
                    return True
    return False


def _is_raster(path: Path) -> bool:
    """By its suffix, by its first bytes, or by ENVI's header beside it."""
    suffix = path.suffix.lower()
    if suffix in (*RASTER_SUFFIXES, ".vrt", *_NO_SCENES) or not path.is_file():
        return suffix in (*RASTER_SUFFIXES, ".vrt")
    if suffix in _ENVI_SUFFIXES and (
        path.with_suffix(".hdr").is_file() or Path(f"{path}.hdr").is_file()
    ):
        return True
    with suppress(OSError), path.open("rb") as file:
        return file.read(16).startswith(_RASTER_MARKS)
    return False


def _is_folder(path: Path) -> bool:
    """Whether it is a folder of products, as against a product that is a folder."""
    return path.is_dir() and not is_safe(path) and not cube_format(str(path))


def products_in(path: Path) -> Iterator[Path]:
    """Every file and product at any depth, but for hidden ones and those in a store."""
    if not _is_folder(path):
        yield path
        return
    # A store may share a folder with scenes. Its own objects lie in folders named by two digits.
    in_store = (path.parent / MARKER).is_file()
    for child in sorted(path.iterdir()):
        looped = child.is_symlink() and child.resolve() in path.resolve().joinpath("x").parents
        stored = in_store and re.fullmatch("[0-9a-f]{2}", child.name)
        if not (child.name.startswith((".", "__MACOSX")) or looped or stored):
            yield from products_in(child)
