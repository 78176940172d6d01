"""Files that GDAL decodes, and the headers of all but HDF4, GML and cubes."""

import math
import re
import warnings
from collections.abc import Collection, Iterator
from contextlib import contextmanager
from functools import lru_cache
from pathlib import Path
from typing import Any

import numpy as np
import rasterio
from rasterio.enums import Interleaving
from rasterio.errors import NotGeoreferencedWarning

from cloudfree.errors import CloudfreeError, ReadError
from cloudfree.geo.crs import crs_name
from cloudfree.geo.extent import Extent
from cloudfree.geo.grid import Window
from cloudfree.io.locations import beside, file_name, is_url, redact
from cloudfree.io.store import Store
from cloudfree.io.text import MOST_TEXT_BYTES
from cloudfree.rasters import local_files
from cloudfree.rasters.archives import member_path
from cloudfree.rasters.base import Block, BlockTable, Codestream, Header, Raster, check_claims
from cloudfree.rasters.codestream import read_codestream
from cloudfree.rasters.remote_files import RangeFile, file_head, read_range
from cloudfree.rasters.tiff import block_table, has_mask
from cloudfree.sensors.scene import Asset

# A remote file is opened with one of these drivers or not at all: a VRT could name local files.
_DRIVERS = {b"II": "GTiff", b"MM": "GTiff", b"\0\0": "JP2OpenJPEG", b"\xff\x4f": "JP2OpenJPEG"}
# With more threads, GDAL can leave a block blank where a read failed, and report nothing.
_SETTINGS = {"GDAL_NUM_THREADS": "1", "GDAL_CACHEMAX": 64 * 2**20}
_LEAST_ROWS = 256
_SMALL_PIXELS = 100 * 100
#: For files with one band a class: the bit that each of the first bands becomes.
_BITS = {"msk-classi": (10, 11), "udm2": (0, 1, 2, 3, 4, 5)}

# A catalogue can supply the georeference, and its absence is reported where it matters.
warnings.filterwarnings("ignore", category=NotGeoreferencedWarning)


@lru_cache(maxsize=2048)
def _small_band(file_id: str, level: int, index: int) -> list[np.ndarray]:
    """Holds the band once it is decoded. Each step reads it, and opening takes far the longest."""
    return []


class GdalRaster(Raster):
    """Read in place if local. If remote, decoded blocks are kept in the store."""

    def __init__(self, asset: Asset, level: int, store: Store, header: Header | None) -> None:
        super().__init__(asset, level, store)
        self._dataset: Any = None
        self._faults: list[Exception] = []
        try:
            self.header = header or self._describe()
        except BaseException:
            # Left to the collector, a remote file would be closed in another thread, which crashes.
            self.close()
            raise

    @contextmanager
    def _opened(self) -> Iterator[Any]:
        try:
            with rasterio.Env(**_SETTINGS):
                self._dataset = self._dataset or self._open()
                yield self._dataset
        except CloudfreeError:
            raise
        except Exception as error:  # GDAL's own error classes are private to rasterio
            name = file_name(self.asset.member or self.asset.href)
            cause = redact(error.__cause__ or error).replace(self.asset.file_id, name)
            self._faults.append(
                ReadError(f"{name} is truncated, damaged or not a raster ({cause})")
            )
        if self._faults:
            raise self._faults[0]

    def _open(self) -> Any:
        asset = self.asset
        options = {"overview_level": self.level - 1} if self.level else {}
        if not is_url(asset.href):
            if not Path(asset.href).is_file():
                raise ReadError(f"{file_name(asset.href)} is missing")
            path = member_path(asset, self.store) if asset.member else Path(asset.href)
            if local_files.is_vrt(asset.href):
                local_files.source_files(Path(asset.href))
            return rasterio.open(path, **options)
        driver = _DRIVERS.get(file_head(asset, self.store).data[:2])
        if driver is None:
            raise ReadError(f"{redact(asset.href)} is neither GeoTIFF nor JPEG 2000")
        files = {
            asset.file_id + end: _side_file(asset, self.store, end) for end in asset.side_files
        }
        files[asset.file_id] = asset

        def opener(path: str, mode: str = "rb") -> RangeFile:
            if Path(path).name not in files:
                raise FileNotFoundError(path)
            return RangeFile(files[Path(path).name], self.store, self._faults)

        return rasterio.open(asset.file_id, driver=driver, opener=opener, **options)

    def _describe(self) -> Header:
        with self._opened() as dataset:
            height, width = dataset.block_shapes[0]
            together = dataset.count if dataset.interleaving == Interleaving.pixel else 1
            itemsize = np.dtype(dataset.dtypes[0]).itemsize
            check_claims(self.asset.name, dataset.shape, height * width * together * itemsize)
            tiff = dataset.driver == "GTiff"
            tiles = self._block_table(dataset) if tiff and self._is_inside() else None
            masked = has_mask(dataset) or self.asset.format == "with-mask"
            header = Header(
                shape=dataset.shape,
                dtype="float32" if masked else dataset.dtypes[0],
                # Thin strips are taken in bundles, to keep the number of stored objects down.
                block=(height if tiles else -(-_LEAST_ROWS // height) * height, width),
                extent=_extent(dataset),
                nodata=dataset.nodata,
                names=self._names(dataset),
                scales=dataset.scales,
                offsets=dataset.offsets,
                tags=dataset.tags(),
                # JPEG 2000's overviews smear nodata into the pixels beside it.
                overviews=tuple(dataset.overviews(1)) if tiff else (),
                tiles=tiles,
                codestream=None if tiff or masked else self._main_header(dataset.shape),
                stored_as=dataset.dtypes[0],
            )
        return header

    def _names(self, dataset: Any) -> tuple[str, ...]:
        names = tuple(
            name or dataset.tags(band).get("DESCRIPTION", "")
            for band, name in enumerate(dataset.descriptions, 1)
        )
        if dataset.driver == "VRT" and not any(names):
            return tuple(local_files.band_names(Path(self.asset.href))) or names
        return names

    def _main_header(self, shape: tuple[int, int]) -> Codestream | None:
        """Only a remote file's, since GDAL finds a local file's tiles quickly enough."""
        if not is_url(self.asset.href):
            return None
        head = file_head(self.asset, self.store)
        return read_codestream(head.data, head.total, shape)

    def _is_inside(self) -> bool:
        """Whether the level is in the file itself, and that file is not in an archive."""
        if self.asset.member:
            return False
        if not self.level or is_url(self.asset.href):
            return True
        with rasterio.open(Path(self.asset.href)) as whole:
            return not any(each.lower().endswith((".ovr", ".aux")) for each in whole.files)

    def _block_table(self, dataset: Any) -> BlockTable | None:
        href = self.asset.href
        remote: Any = is_url(href) and RangeFile(self.asset, self.store, self._faults)
        with remote or Path(href).open("rb") as file:
            return block_table(dataset, file, self.level, self.asset.name)

    def _decode(self, index: int, window: Window) -> np.ndarray:
        span = ((window.top, window.bottom), (window.left, window.right))
        with self._opened() as dataset:
            if bits := _BITS.get(self.asset.format):
                flags = dataset.read(list(range(1, len(bits) + 1)), window=span) > 0
                values = np.tensordot(1 << np.array(bits), flags, 1).astype(np.uint16)
            else:
                values = dataset.read(index, window=span, out_dtype=self.header.dtype)
                if has_mask(dataset):
                    values[dataset.read_masks(index, window=span) == 0] = np.nan
                if self.asset.format == "with-mask":
                    values[dataset.read(2, window=span) == 0] = np.nan
        return values

    def _stored_block(self, index: int, block: Block) -> np.ndarray:
        key = self.block_key(index, block)
        with self.store.lock(key):
            if stored := self.store.get(key):
                return stored.array("values")
            values = self._decode(index, self.header.block_window(block))
            self.store.put(key, {}, {"values": values})
            return values

    def _download(self, index: int, block: Block) -> None:
        key = self.block_key(index, block)
        if is_url(self.asset.href) and not self.store.has(key):
            self._stored_block(index, block)

    def read(self, index: int, window: Window, blocks: Collection[Block]) -> np.ndarray:
        whole = Window(0, 0, *self.header.shape)
        if not is_url(self.asset.href):
            if self.header.block_window((0, 0)) != whole or math.prod(whole.shape) > _SMALL_PIXELS:
                return self._decode(index, window)
            if not (kept := _small_band(self.asset.file_id, self.level, index)):
                kept.append(self._decode(index, whole))
            return kept[0][window.within(whole)].copy()
        return self.header.assemble(
            window, ((each, self._stored_block(index, each)) for each in blocks)
        )

    def close(self) -> None:
        if self._dataset is not None:
            self._dataset.close()


def _extent(dataset: Any) -> Extent | None:
    crs, transform = dataset.crs, dataset.transform
    if not crs or not (crs.is_projected or crs.is_geographic) or transform.is_identity:
        return None
    if transform.is_degenerate or not np.isfinite(transform[:6]).all():
        raise ValueError("its pixels have no size or no place")
    return Extent(crs=crs_name(crs.to_wkt()), transform=transform[:6], shape=dataset.shape)


def _side_file(asset: Asset, store: Store, ending: str) -> Asset:
    """A remote side file, unless it could lead GDAL to open a local one."""
    side = asset.model_copy(update={"href": beside(asset.href, ending)})
    if ending == ".msk":
        harmless = _DRIVERS.get(file_head(side, store).data[:2]) == "GTiff"
    else:
        text = read_range(side, store, 0, MOST_TEXT_BYTES)
        harmless = text.total <= MOST_TEXT_BYTES and not re.search(
            rb"(?i)overview_file|&#", text.data
        )
    if not harmless:
        raise ReadError(f"{redact(side.href)} is not a plain mask or metadata file. Remove it")
    return side
