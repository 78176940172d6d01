"""MODIS's HDF4 files, which the GDAL in rasterio's wheels cannot open."""

import re
import threading
from collections.abc import Collection, Iterator
from contextlib import contextmanager
from pathlib import Path
from typing import Any

import numpy as np

from cloudfree.errors import ReadError, import_extra
from cloudfree.geo.crs import crs_name
from cloudfree.geo.extent import Extent
from cloudfree.geo.grid import Window
from cloudfree.io.locations import file_name, is_url
from cloudfree.io.store import Store
from cloudfree.rasters.base import Block, Header, Raster
from cloudfree.rasters.remote_files import as_local, forget_file
from cloudfree.sensors.base import plain_name
from cloudfree.sensors.modis import SINUSOIDAL
from cloudfree.sensors.scene import Asset

_LIBRARY_LOCK = threading.RLock()  # the HDF4 library is not thread-safe
_NUMBER = r"\s*(-?[\d.eE+]+)\s*"


def require_pyhdf() -> Any:
    """Import pyhdf's reader, or say how to install it."""
    return import_extra("pyhdf.SD", "modis", "Reading HDF4 files")


@contextmanager
def open_hdf4(path: str | Path, name: str) -> Iterator[Any]:
    """Open a file's scientific data sets. ``name`` stands for the file in errors."""
    reader = require_pyhdf()
    if not Path(path).is_file():
        raise ReadError(f"{name} is missing")
    with _LIBRARY_LOCK:
        try:
            file = reader.SD(str(path))
            try:
                yield file
            finally:
                file.end()
        except (reader.HDF4Error, ValueError) as error:
            raise ReadError(f"{name} is damaged or not HDF4 ({error})") from None


@contextmanager
def open_asset(asset: Asset, store: Store) -> Iterator[Any]:
    """Open a local file, or a remote one's download, which is dropped if it proves faulty."""
    with as_local(asset, store) as path:
        try:
            with open_hdf4(path, file_name(asset.href)) as file:
                yield file
        except ReadError:
            if is_url(asset.href):
                forget_file(asset, store)
            raise


def grid_extent(structure: str, shape: tuple[int, int]) -> Extent | None:
    """Place a data set by HDF-EOS's description, whose corners a subset has changed."""
    corners = re.search(
        rf"UpperLeftPointMtrs=\({_NUMBER},{_NUMBER}\)\s*LowerRightMtrs=\({_NUMBER},{_NUMBER}\)",
        structure,
    )
    if not corners or "GCTP_SNSOID" not in structure:
        return None
    left, top, right, bottom = map(float, corners.groups())
    transform = ((right - left) / shape[1], 0, left, 0, (bottom - top) / shape[0], top)
    return Extent(crs=crs_name(SINUSOIDAL), transform=transform, shape=shape)


class Hdf4Raster(Raster):
    """One gridded data set. A remote file is downloaded whole, since HDF4 has no other way."""

    def __init__(self, asset: Asset, store: Store, header: Header | None) -> None:
        super().__init__(asset, 0, store)
        self.header = header or self._describe()

    @contextmanager
    def _data_set(self) -> Iterator[tuple[Any, Any]]:
        asset = self.asset
        with open_asset(asset, self.store) as file:
            # A catalogue does not say how the file spells a layer, so it lists each spelling.
            spellings = {plain_name(each) for each in (asset.member or "").split("|")}
            found = [each for each in file.datasets() if plain_name(each) in spellings]
            if not found:
                raise ReadError(f"{file_name(asset.href)} has no layer {asset.member}")
            data_set = file.select(found[0])
            try:
                yield file, data_set
            finally:
                data_set.endaccess()

    def _describe(self) -> Header:
        with self._data_set() as (file, data_set):
            shape = tuple(data_set.info()[2])
            return Header(
                shape=shape,
                dtype=data_set[0:1, 0:1].dtype.name,
                block=shape,
                extent=grid_extent(file.attributes().get("StructMetadata.0", ""), shape),
                nodata=data_set.attributes().get("_FillValue"),
            )

    def _download(self, index: int, block: Block) -> None:
        with as_local(self.asset, self.store):
            pass

    def read(self, index: int, window: Window, blocks: Collection[Block]) -> np.ndarray:
        with self._data_set() as (_, data_set):
            # pyhdf takes plain integers alone, and gives wrong values for a scalar index.
            top, left, bottom, right = map(int, window)
            return data_set[top:bottom, left:right]
