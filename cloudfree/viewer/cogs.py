"""Reading a layer of a product, on disk or on S3: a tile, a pixel, or a small copy of it all."""

from collections.abc import Iterator, Sequence
from contextlib import contextmanager
from typing import Any

import numpy as np
import rasterio
from rasterio.crs import CRS
from rasterio.errors import RasterioError
from rio_tiler import reader

from cloudfree.errors import CloudfreeError
from cloudfree.geo.extent import Extent
from cloudfree.geo.grid import Grid, Window
from cloudfree.products.layers import read_parts
from cloudfree.store.folder import Folder
from cloudfree.text.locations import redact
from cloudfree.viewer.files import is_inside
from cloudfree.viewer.tiles import SIDE, MapTile

_SETTINGS = {"GDAL_DISABLE_READDIR_ON_OPEN": "EMPTY_DIR", "GDAL_PAM_ENABLED": "NO"}
#: In the image's pixels. GDAL's own is an eighth, which shows when a pixel fills the screen.
_WARP_TOLERANCE = 0.01
_SMALL_SIDE = 256
#: About one block of one band, and the header of a whole Sentinel-2 tile.
_FETCH_BYTES = 2**19


def _as_floats(values: np.ma.MaskedArray, file: Any, bands: Sequence[int]) -> np.ndarray:
    """Dividing gives 0.1234 for 1234, where multiplying by the scale would not."""
    per_unit = np.array([round(1 / file.scales[band - 1], 6) for band in bands])
    return np.ma.filled(values.astype(np.float64), np.nan) / per_unit[:, None, None]


class Cog:
    """Values are float64 in their own unit, with NaN for nodata. ``bands`` count from 1.

    A file is opened for each read, so that GDAL never shows one that has since been replaced.
    """

    def __init__(self, folder: Folder, name: str, extent: Extent) -> None:
        self._folder, self._extent = folder, extent
        self._parts = read_parts(folder, name, Window(0, 0, *extent.shape))

    def _remote_file(self, path: str, mode: str = "rb") -> Any:
        # rasterio tries an opener on a name of its own before it uses it.
        if not path.startswith(self._folder.root):
            raise FileNotFoundError(path)
        return self._folder.fs.open(path, mode, block_size=_FETCH_BYTES, cache_type="blockcache")

    @contextmanager
    def _opened(self, name: str) -> Iterator[Any]:
        folder = self._folder
        if not is_inside(folder, name):
            raise CloudfreeError(f"{name} does not lie in the run's folder.")
        how = {"driver": "GTiff", "opener": self._remote_file if folder.fs else None}
        try:
            with rasterio.Env(**_SETTINGS), rasterio.open(f"{folder.root}/{name}", **how) as file:
                yield file
        except (RasterioError, OSError) as error:
            raise CloudfreeError(f"Cannot read {name}: {redact(error)}") from None

    def tile(self, tile: MapTile, bands: Sequence[int]) -> np.ndarray:
        """(band, SIDE, SIDE), each the nearest pixel of the image or of an overview."""
        out, grid = np.full((len(bands), SIDE, SIDE), np.nan), Grid.of(self._extent)
        for window, name in self._parts.items():
            own = Extent(crs=grid.crs, transform=grid.transform(window)[:6], shape=window.shape)
            if tile.meets(own):
                with self._opened(name) as file:
                    part = reader.part(
                        file,
                        tile.bounds,
                        SIDE,
                        SIDE,
                        dst_crs=CRS.from_user_input(tile.crs),
                        indexes=bands,
                        vrt_options={"tolerance": _WARP_TOLERANCE},
                    )
                    out = np.fmax(out, _as_floats(part.array, file, bands))
        return out

    def pixel(self, row: int, col: int) -> tuple[dict[str, float], dict[str, str]]:
        """By band, the value that the file holds; and the file's tags. Empty outside every part."""
        for window, name in self._parts.items():
            if window.overlap(Window(row, col, row + 1, col + 1)):
                top, left = row - window.top, col - window.left
                with self._opened(name) as file:
                    held = file.read(window=((top, top + 1), (left, left + 1)), masked=True)
                    values = _as_floats(held, file, file.indexes).ravel().tolist()
                    return dict(zip(file.descriptions, values, strict=True)), file.tags()
        return {}, {}

    def small(self, bands: Sequence[int]) -> np.ndarray:
        """(band, 1, pixel): pixels from all over the image, taken from its overviews."""
        found = []
        for name in self._parts.values():
            with self._opened(name) as file:
                small = reader.read(file, max_size=_SMALL_SIDE, indexes=bands).array
                found.append(_as_floats(small, file, bands).reshape(len(bands), 1, -1))
        return np.concatenate(found, axis=2)

    def distinct(self) -> np.ndarray:
        """Every value that the first band stores."""
        found = []
        for name in self._parts.values():
            with self._opened(name) as file:
                found += [np.unique(file.read(1, window=each)) for _, each in file.block_windows(1)]
        return np.unique(np.concatenate(found))
