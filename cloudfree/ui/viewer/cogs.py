"""Reading an output's COGs for the viewer, from disk or from S3.

GDAL reads S3 itself here, with the keys and the endpoint that the rest of cloudfree uses. rasterio
can also read through a Python file, but crashes when several threads do so.
"""

from collections.abc import Iterator, Sequence
from contextlib import contextmanager
from functools import cache
from typing import Any
from urllib.parse import urlsplit

import botocore.session
import numpy as np
import rasterio
from affine import Affine
from rasterio.errors import RasterioError
from rasterio.session import Session
from rasterio.transform import from_bounds
from rio_tiler import reader

from cloudfree.errors import CloudfreeError, InputError
from cloudfree.geo.extent import Extent
from cloudfree.geo.grid import Grid, Window
from cloudfree.io.folder import Folder
from cloudfree.io.locations import redact
from cloudfree.outputs.layers import read_parts
from cloudfree.ui.viewer.files import is_inside
from cloudfree.ui.viewer.tiles import SIDE, MapTile

_SETTINGS = {"GDAL_DISABLE_READDIR_ON_OPEN": "EMPTY_DIR", "GDAL_PAM_ENABLED": "NO"}
#: In the image's pixels. GDAL's own is an eighth, which shows when a pixel fills the screen.
_WARP_TOLERANCE = 0.01
_SMALL_SIDE = 256


@cache
def _botocore() -> Any:
    """One session, since it keeps temporary keys and renews them."""
    return botocore.session.get_session()


class S3Session(Session):
    """For ``rasterio.Env``."""

    def __init__(self, folder: Folder) -> None:
        if not folder.url.startswith("s3://"):
            raise InputError(
                f"The viewer reads from disk and from S3. Copy {folder.url} to either."
            )
        self._client = folder.fs.s3.meta

    def get_credential_options(self) -> dict[str, str]:
        endpoint, session = urlsplit(self._client.endpoint_url), _botocore()
        keys = session.get_credentials().get_frozen_credentials()
        options = {
            "AWS_ACCESS_KEY_ID": keys.access_key,
            "AWS_SECRET_ACCESS_KEY": keys.secret_key,
            "AWS_SESSION_TOKEN": keys.token,
            "AWS_REGION": self._client.region_name.replace("aws-global", "us-east-1"),
            "AWS_S3_ENDPOINT": endpoint.netloc + endpoint.path.rstrip("/"),
            "AWS_HTTPS": "YES" if endpoint.scheme == "https" else "NO",
            "AWS_VIRTUAL_HOSTING": None if endpoint.netloc.endswith(".amazonaws.com") else "FALSE",
            "GDAL_CURL_CA_BUNDLE": session.get_config_variable("ca_bundle"),
            # Or GDAL would go on showing a file that a later run has replaced.
            "CPL_VSIL_CURL_NON_CACHED": "/vsis3/",
            "GDAL_HTTP_MAX_RETRY": "2",
            "GDAL_HTTP_RETRY_DELAY": "1",
            "GDAL_HTTP_TIMEOUT": "30",
        }
        return {name: value for name, value in options.items() if value}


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
        path = f"{'/vsis3/' if folder.fs else ''}{folder.root}/{name}"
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
