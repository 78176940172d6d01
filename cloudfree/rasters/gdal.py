"""Files that GDAL decodes, and the headers of all but HDF4 and GML."""

import warnings
from collections.abc import Collection, Iterator
from contextlib import contextmanager
from pathlib import Path
from typing import Any

import numpy as np
import rasterio
from rasterio.enums import MaskFlags
from rasterio.errors import NotGeoreferencedWarning

from cloudfree.errors import CloudfreeError, ReadError
from cloudfree.geo.crs import crs_name
from cloudfree.geo.extent import Extent
from cloudfree.geo.grid import Window
from cloudfree.rasters.base import Block, BlockTable, Header, Raster
from cloudfree.remote.files import RangeFile, file_head
from cloudfree.sensors.scene import Asset
from cloudfree.store import Store
from cloudfree.text.locations import file_name, is_url, redact

# A remote file is opened with one of these drivers or not at all: a VRT could name local files.
_DRIVERS = {b"II": "GTiff", b"MM": "GTiff", b"\0\0": "JP2OpenJPEG", b"\xff\x4f": "JP2OpenJPEG"}
# With more threads, GDAL can leave a block blank where a read failed, and report nothing.
_SETTINGS = {"GDAL_NUM_THREADS": "1", "GDAL_CACHEMAX": 64 * 2**20}
_LEAST_ROWS = 256

# A catalogue can supply the georeference, and its absence is reported where it matters.
warnings.filterwarnings("ignore", category=NotGeoreferencedWarning)


class GdalRaster(Raster):
    """Read in place if local. If remote, decoded blocks are kept in the store."""

    def __init__(self, asset: Asset, level: int, store: Store, header: Header | None) -> None:
        super().__init__(asset, level, store)
        self._dataset: Any = None
        self._faults: list[Exception] = []
        self._files: list[RangeFile] = []
        self.header = header or self._describe()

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
            path = f"/vsizip/{{{asset.href}}}/{asset.member}" if asset.member else Path(asset.href)
            return rasterio.open(path, **options)
        driver = _DRIVERS.get(file_head(asset).data[:2])
        if driver is None:
            raise ReadError(f"{redact(asset.href)} is neither GeoTIFF nor JPEG 2000")

        def opener(path: str, mode: str = "rb") -> RangeFile:
            if Path(path).name != asset.file_id:
                raise FileNotFoundError(path)
            self._files.append(RangeFile(asset, self._faults))
            return self._files[-1]

        return rasterio.open(asset.file_id, driver=driver, opener=opener, **options)

    def _describe(self) -> Header:
        with self._opened() as dataset:
            extent = None
            if (
                dataset.crs
                and (dataset.crs.is_projected or dataset.crs.is_geographic)
                and not dataset.transform.is_identity
            ):
                crs = crs_name(dataset.crs.to_wkt())
                extent = Extent(crs=crs, transform=dataset.transform[:6], shape=dataset.shape)
            height, width = dataset.block_shapes[0]
            tiff = dataset.driver == "GTiff"
            tiles = self._block_table(dataset) if tiff and self._is_inside() else None
            header = Header(
                shape=dataset.shape,
                dtype="float32" if _has_mask(dataset) else dataset.dtypes[0],
                # Thin strips are taken in bundles, to keep the number of stored objects down.
                block=(height if tiles else -(-_LEAST_ROWS // height) * height, width),
                extent=extent,
                nodata=dataset.nodata,
                names=tuple(name or "" for name in dataset.descriptions),
                scales=dataset.scales,
                offsets=dataset.offsets,
                tags=dataset.tags(),
                # JPEG 2000's overviews smear nodata into the pixels beside it.
                overviews=tuple(dataset.overviews(1)) if tiff else (),
                tiles=tiles,
            )
        return header

    def _is_inside(self) -> bool:
        """Whether the level is in the file itself. A local file's overviews may lie beside it."""
        if not self.level or is_url(self.asset.href) or self.asset.member:
            return True
        with rasterio.open(Path(self.asset.href)) as whole:
            return not any(each.lower().endswith((".ovr", ".aux")) for each in whole.files)

    def _block_table(self, dataset: Any) -> BlockTable | None:
        """List the blocks if they can be decoded directly. Either way, notice a cut-off file."""
        if self.asset.member:
            return None
        if is_url(self.asset.href):
            head = file_head(self.asset)
            start, size = head.data[:2], head.total
        else:
            with Path(self.asset.href).open("rb") as file:
                start, size = file.read(2), file.seek(0, 2)
        structure = dataset.tags(ns="IMAGE_STRUCTURE")
        codec, predictor = structure.get("COMPRESSION", "NONE"), int(structure.get("PREDICTOR", 1))
        # An overview one block wide counts as strips, which are tiles if none is cut short.
        whole_strips = self.level and dataset.height % dataset.block_shapes[0][0] == 0
        direct = (
            start == b"II"
            and (dataset.profile["tiled"] or whole_strips)
            and codec in ("NONE", "DEFLATE", "ZSTD")
            and (predictor == 1 or (predictor == 2 and np.dtype(dataset.dtypes[0]).kind in "ui"))
            and (dataset.count == 1 or structure.get("INTERLEAVE") == "BAND")
            and "NBITS" not in dataset.tags(1, ns="IMAGE_STRUCTURE")
            and not _has_mask(dataset)
        )
        rows, cols = (
            -(-n // m) for n, m in zip(dataset.shape, dataset.block_shapes[0], strict=True)
        )
        every = [(b, r, c) for b in dataset.indexes for r in range(rows) for c in range(cols)]

        def span(band: int, row: int, col: int) -> tuple[int, int]:
            offset, length = (
                dataset.get_tag_item(f"BLOCK_{part}_{col}_{row}", "TIFF", bidx=band)
                for part in ("OFFSET", "SIZE")
            )
            return int(offset or 0), int(length or 0)

        spans = tuple(span(*block) for block in (every if direct else every[-1:]))
        if (needed := max(map(sum, spans))) > size:
            name = file_name(self.asset.href)
            raise ReadError(f"{name} is truncated: it has {size:,} of {needed:,} bytes")
        return BlockTable(codec=codec, predictor=predictor, spans=spans) if direct else None

    def _decode(self, index: int, window: Window) -> np.ndarray:
        span = ((window.top, window.bottom), (window.left, window.right))
        with self._opened() as dataset:
            if self.asset.format == "msk-classi":
                opaque, cirrus = (dataset.read((1, 2), window=span) > 0).astype(np.uint16)
                values = opaque << 10 | cirrus << 11
            else:
                values = dataset.read(index, window=span, out_dtype=self.header.dtype)
                if _has_mask(dataset):
                    values[dataset.read_masks(index, window=span) == 0] = np.nan
        return values

    def _stored_block(self, index: int, block: Block) -> np.ndarray:
        key = self.block_key(index, block)
        with self.store.lock(key):
            if stored := self.store.get(key):
                return stored.array("values")
            values = self._decode(index, self.header.block_window(block))
            self.store.put(key, {}, {"values": values})
            return values

    def download(self, index: int, block: Block) -> int:
        if not is_url(self.asset.href) or self.store.has(self.block_key(index, block)):
            return 0
        with self._opened():  # first, so that the header is not counted at every opening
            before = sum(file.fetched for file in self._files)
        self._stored_block(index, block)
        return sum(file.fetched for file in self._files) - before

    def read(self, index: int, window: Window, blocks: Collection[Block]) -> np.ndarray:
        if not is_url(self.asset.href):
            return self._decode(index, window)
        return self.assemble(window, ((each, self._stored_block(index, each)) for each in blocks))

    def close(self) -> None:
        if self._dataset is not None:
            self._dataset.close()


def _has_mask(dataset: Any) -> bool:
    return MaskFlags.per_dataset in dataset.mask_flag_enums[0]
