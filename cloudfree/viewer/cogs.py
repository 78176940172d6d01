"""Reading a layer of a product, on disk or on S3: a tile, a pixel, or a small copy of it all."""

from collections.abc import Iterator, Sequence
from contextlib import contextmanager
from typing import Any

import numpy as np
import rasterio
from affine import Affine
from rasterio.errors import RasterioError
from rasterio.transform import from_bounds
from rio_tiler import reader

from cloudfree.errors import CloudfreeError
from cloudfree.geo.extent import Extent
from cloudfree.geo.grid import Grid, Window
from cloudfree.products.layers import read_parts
from cloudfree.store.folder import Folder
from cloudfree.text.locations import redact
from cloudfree.viewer.files import is_inside
from cloudfree.viewer.s3 import S3Session
from cloudfree.viewer.tiles import SIDE, MapTile

_SETTINGS = {"GDAL_DISABLE_READDIR_ON_OPEN": "EMPTY_DIR", "GDAL_PAM_ENABLED": "NO"}
#: In the image's pixels. GDAL's own is an eighth, which shows when a pixel fills the screen.
_WARP_TOLERANCE = 0.01
_SMALL_SIDE = 256


def _as_floats(
    values: np.ma.MaskedArray, scales: Sequence[float], bands: Sequence[int]
) -> np.ndarray:
    """Dividing gives 0.1234 for 1234, where multiplying by the scale would not."""
    per_unit = np.array([round(1 / scales[band - 1], 6) for band in bands])
    return np.ma.filled(values.astype(np.float64), np.nan) / per_unit[:, None, None]


class Cog:
    """Values are float64 in their own unit, with NaN for nodata. ``bands`` count from 1.

    A file is opened for each read, so that GDAL never shows one that has since been replaced.
    """

    def __init__(self, folder: Folder, name: str, extent: Extent) -> None:
        self._folder, self._extent = folder, extent
        self._parts = read_parts(folder, name, Window(0, 0, *extent.shape))
        self._session = S3Session(folder) if folder.fs else None
        self._headers: dict[str, tuple[list[int], Sequence[float]]] = {}

    @contextmanager
    def _opened(self, name: str, **options: int) -> Iterator[Any]:
        folder = self._folder
        if not is_inside(folder, name):
            raise CloudfreeError(f"{name} does not lie in the run's folder.")
        path = f"{'/vsis3/' * bool(folder.fs)}{folder.root}/{name}"
        try:
            with (
                rasterio.Env(self._session, **_SETTINGS),
                rasterio.open(path, driver="GTiff", **options) as file,
            ):
                yield file
        except (RasterioError, OSError) as error:
            raise CloudfreeError(f"Cannot read {name}: {redact(error)}") from None

    def _header(self, name: str) -> tuple[list[int], Sequence[float]]:
        """The overviews' factors, and the bands' scales, which an overview does not state."""
        if name not in self._headers:
            with self._opened(name) as file:
                self._headers[name] = file.overviews(1), file.scales
        return self._headers[name]

    def tile(self, tile: MapTile, bands: Sequence[int]) -> np.ndarray:
        """(band, SIDE, SIDE), each the nearest pixel of the image or of an overview."""
        out, grid = np.full((len(bands), SIDE, SIDE), np.nan), Grid.of(self._extent)
        # Left to itself, rio-tiler warps at the image's own pixel size, which is slow from afar.
        warp = {"crs": tile.crs, "transform": from_bounds(*tile.bounds, SIDE, SIDE)}
        warp |= {"width": SIDE, "height": SIDE, "tolerance": _WARP_TOLERANCE}
        for window, name in self._parts.items():
            own = Extent(crs=grid.crs, transform=grid.transform(window)[:6], shape=window.shape)
            for turn in tile.turns_to(own):
                (factors, scales), coarsening = self._header(name), tile.coarsening(own)
                finer = sum(each <= coarsening for each in factors)
                with self._opened(name, **({"overview_level": finer - 1} if finer else {})) as file:
                    # A grid in degrees may go on past 180, where the map starts again at -180.
                    shift = Affine.translation(-turn * file.crs.is_geographic, 0)
                    options = warp | {"src_transform": shift @ file.transform}
                    part = reader.read(file, indexes=bands, vrt_options=options)
                    out = np.fmax(out, _as_floats(part.array, scales, bands))
        return out

    def pixel(self, row: int, col: int) -> tuple[dict[str, float], dict[str, str]]:
        """By band, the value that the file holds; and the file's tags. Empty outside every part."""
        for window, name in self._parts.items():
            if window.overlap(Window(row, col, row + 1, col + 1)):
                top, left = row - window.top, col - window.left
                with self._opened(name) as file:
                    held = file.read(window=((top, top + 1), (left, left + 1)), masked=True)
                    values = _as_floats(held, file.scales, file.indexes).ravel().tolist()
                    return dict(zip(file.descriptions, values, strict=True)), file.tags()
        return {}, {}

    def small(self, bands: Sequence[int]) -> np.ndarray:
        """(band, 1, pixel): pixels from all over the image, taken from its overviews."""
        found = []
        for name in self._parts.values():
            with self._opened(name) as file:
                small = reader.read(file, max_size=_SMALL_SIDE, indexes=bands).array
                found.append(_as_floats(small, file.scales, bands).reshape(len(bands), 1, -1))
        return np.concatenate(found, axis=2)

    def distinct(self) -> np.ndarray:
        """Every value that the first band stores."""
        found = []
        for name in self._parts.values():
            with self._opened(name) as file:
                found += [np.unique(file.read(1, window=each)) for _, each in file.block_windows(1)]
        return np.unique(np.concatenate(found))
