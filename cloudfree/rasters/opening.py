"""Choosing the reader for a file, and remembering its header."""

from functools import lru_cache

from cloudfree.errors import ReadError
from cloudfree.rasters.base import Header, Raster
from cloudfree.rasters.cube import CubeRaster
from cloudfree.rasters.gdal import GdalRaster
from cloudfree.rasters.gml import GmlRaster
from cloudfree.rasters.hdf4 import Hdf4Raster
from cloudfree.rasters.jpeg2000 import Jpeg2000Raster
from cloudfree.rasters.swath import SwathRaster
from cloudfree.rasters.tiff import TiffRaster
from cloudfree.rasters.unpacking import UnpackedRaster, unpacked
from cloudfree.remote.files import forget_heads
from cloudfree.sensors.scene import Asset
from cloudfree.store import Store, make_key
from cloudfree.text.locations import is_url

_VERSION = 5
#: What an asset says of one band's values, set back so that the file's bands share a header.
_WHOLE_FILE = {
    name: Asset.model_fields[name].default
    for name in ("index", "scale", "offset", "fill", "plain", "bounded", "coding", "packed")
}


def _open(asset: Asset, level: int, store: Store, header: Header | None) -> Raster:
    if asset.format == "msk-clouds":
        return GmlRaster(asset, store)
    if asset.located_by:
        return SwathRaster(asset, store, header)
    if asset.format == "hdf4":
        return Hdf4Raster(asset, store, header)
    if asset.format in ("netcdf", "zarr"):
        return CubeRaster(asset, store, header)
    if header and header.tiles and asset.format == "raster":
        return TiffRaster(asset, level, store, header)
    if header and is_url(asset.href) and asset.format == "raster" and header.codestream:
        return Jpeg2000Raster(asset, store, header)
    return GdalRaster(asset, level, store, header)


def _header_key(file: Asset, level: int) -> str:
    return make_key("headers", _VERSION, file.file_id, level)


def was_opened(asset: Asset, store: Store) -> bool:
    """Whether a remote file's header can be had without a request."""
    return store.has(_header_key(asset, 0))


@lru_cache(maxsize=2048)
def _header(file: Asset, level: int, store: Store) -> Header:
    key = _header_key(file, level)
    with store.lock(key):
        if is_url(file.href) and (stored := store.get(key)):
            return Header.model_validate(stored.record)
        try:
            with _open(file, level, store, None) as raster:
                header = raster.header
        except ReadError:
            forget_heads()
            raise
        if is_url(file.href):
            store.put(key, header.model_dump())
        return header


def read_header(asset: Asset, store: Store, level: int = 0) -> Header:
    """The header of the file, or of its overview ``level``. A remote one is kept in the store."""
    header = _header(asset.model_copy(update=_WHOLE_FILE), level, store)
    return unpacked(header) if asset.packed else header


def open_raster(asset: Asset, store: Store, level: int = 0) -> Raster:
    """Open the file, or its overview ``level``, for use in a ``with`` block."""
    header = _header(asset.model_copy(update=_WHOLE_FILE), level, store)
    raster = _open(asset, level, store, header)
    return UnpackedRaster(raster) if asset.packed else raster
