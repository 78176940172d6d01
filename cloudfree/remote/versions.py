"""Asking a server which version of a file it has, and which side files lie beside it."""

import uuid
from contextlib import suppress

from cloudfree.errors import ReadError
from cloudfree.remote.files import read_range
from cloudfree.remote.http import HttpError
from cloudfree.remote.providers import get_access
from cloudfree.sensors.scene import Asset
from cloudfree.store import Store
from cloudfree.text.locations import beside, is_url, unsigned

#: Those through which GDAL gives a raster its gaps, place or scale.
_SIDE_FILES = (".msk", ".aux.xml")
_UNKNOWN = "unknown:"


def unknown_version() -> str:
    """One that no later run has, so that nothing which is made from the file is used again."""
    return f"{_UNKNOWN}{uuid.uuid4().hex}"


def is_unversioned(asset: Asset) -> bool:
    """Whether its server gave no version."""
    return _UNKNOWN in asset.version


def may_change(asset: Asset) -> bool:
    """Whether it is a remote file of a host that may replace files in place."""
    return is_url(asset.href) and not get_access(asset.access).immutable


def _if_there(asset: Asset, store: Store, ending: str) -> str | None:
    try:
        found = get_access(asset.access).version(beside(asset.href, ending), store.limits)
        return found or unknown_version()
    except HttpError as error:
        if error.is_refusal:
            return None
        raise


def _is_side_file(asset: Asset, store: Store, ending: str, version: str) -> bool:
    """Some servers answer every address, with a page or with the raster itself."""
    side = asset.model_copy(update={"href": beside(asset.href, ending), "version": version})
    start = read_range(side, store, 0, 256).data
    return start[:2] in (b"II", b"MM") if ending == ".msk" else b"<PAMDataset" in start


def _versions(asset: Asset, store: Store, with_sides: bool) -> dict[str, str | None]:
    """By the ending that is added to the address, the versions of all that decides the pixels."""
    if asset.format == "zarr":
        folder = f"/{asset.member}/" if asset.member else "/"
        names = ("zarr.json", ".zarray") if asset.member else ("zarr.json", ".zmetadata", ".zgroup")
        versions = (_if_there(asset, store, folder + name) for name in names)
        return {"": next(filter(None, versions), None)}
    found = {"": get_access(asset.access).version(asset.href, store.limits)}
    # Where the query says which file is meant, a longer path would not name another.
    if with_sides and asset.format == "raster" and "?" not in unsigned(asset.href):
        sides = {ending: _if_there(asset, store, ending) for ending in _SIDE_FILES}
        found |= {
            end: own for end, own in sides.items() if own and _is_side_file(asset, store, end, own)
        }
    return found


def with_version(asset: Asset, store: Store, with_sides: bool = True) -> Asset:
    """Give a remote asset its server's version, so that a change is noticed."""
    # A NetCDF file was asked when it was downloaded to be listed.
    if not may_change(asset) or (asset.format == "netcdf" and asset.version):
        return asset
    found: dict[str, str | None] = {"": None}
    with suppress(ReadError):  # if the file is really out of reach, reading it will say so
        found = _versions(asset, store, with_sides)
    versions = (each or unknown_version() for each in found.values())
    own = {
        "version": " ".join([asset.version, *versions]),
        "side_files": tuple(filter(None, found)),
        "is_watched": all(found.values()) and asset.format != "zarr",
    }
    return asset.model_copy(update=own)
