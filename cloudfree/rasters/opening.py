"""Choosing the reader for a file, and remembering its header.

Values may be packed into a small type, as CF says: stored x scale_factor + add_offset.
Packing tools choose both numbers to fit the data's range, so what comes out may be reflectance or
DN, and any stored value may be a real one. Such a file is read as if it held those floats.
"""

from collections.abc import Collection, Sequence
from functools import lru_cache

import numpy as np

from cloudfree.errors import ReadError
from cloudfree.geo.grid import Window
from cloudfree.io.locations import is_url
from cloudfree.io.store import Store, make_key
from cloudfree.rasters.base import Block, Header, Raster
from cloudfree.rasters.cube import CubeRaster
from cloudfree.rasters.gdal import GdalRaster
from cloudfree.rasters.gml import GmlRaster
from cloudfree.rasters.hdf4 import Hdf4Raster
from cloudfree.rasters.jpeg2000 import Jpeg2000Raster
from cloudfree.rasters.remote_files import forget_heads
from cloudfree.rasters.swath import SwathRaster
from cloudfree.rasters.tiff import TiffRaster
from cloudfree.sensors.scene import Asset

#: A product's own scale is at most the first. MODIS states its scale as a divisor, from the second.
_LARGEST_SCALE, LEAST_DIVISOR = 0.01, 1000

_VERSION = 5
#: What an asset says of one band's values, set back so that the file's bands share a header.
_WHOLE_FILE = {
    name: Asset.model_fields[name].default
    for name in ("index", "scale", "offset", "fill", "plain", "bounded", "coding", "packed")
}


def is_packed(header: Header, index: int) -> bool:
    """Whether a band's scale and offset are not those of any product's own files."""
    scale, offset = header.scales[index - 1], header.offsets[index - 1]
    return offset > 0 or scale < 0 or (_LARGEST_SCALE < scale < LEAST_DIVISOR and scale != 1)


def unpacked(header: Header) -> Header:
    """The header of the floats, with NaN in gaps."""
    count = len(header.names)
    own = {"scales": (1.0,) * count, "offsets": (0.0,) * count, "nodata": np.nan}
    return header.model_copy(update=own | {"dtype": "float32", "stored_as": None})


class UnpackedRaster(Raster):
    """Another raster's values as float32."""

    def __init__(self, packed: Raster) -> None:
        super().__init__(packed.asset, packed.level, packed.store)
        self._packed, self.header = packed, unpacked(packed.header)

    def read(self, index: int, window: Window, blocks: Collection[Block]) -> np.ndarray:
        stored, header = self._packed.read(index, window, blocks), self._packed.header
        values = stored * np.float64(header.scales[index - 1]) + header.offsets[index - 1]
        return np.where(stored == header.nodata, np.nan, values).astype(np.float32)

    def download(self, index: int, blocks: Sequence[Block]) -> None:
        self._packed.download(index, blocks)

    def close(self) -> None:
        self._packed.close()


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
