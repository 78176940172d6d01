"""QA60 from MSK_CLOUDS, the cloud polygons of Sentinel-2 products before baseline 04.00."""

from collections.abc import Collection
from functools import lru_cache
from pathlib import Path
from xml.etree import ElementTree

import numpy as np
import shapely
from affine import Affine
from rasterio.features import rasterize

from cloudfree.errors import ReadError
from cloudfree.geo.grid import Window
from cloudfree.io.locations import file_name, is_url
from cloudfree.io.store import Store, make_key
from cloudfree.rasters.archives import read_member
from cloudfree.rasters.base import Block, Header, Raster
from cloudfree.rasters.remote_files import read_whole
from cloudfree.sensors.scene import Asset

_BITS = {"CIRRUS": 1 << 11, "OPAQUE": 1 << 10}


def _document(asset: Asset, store: Store) -> bytes:
    if is_url(asset.href):
        key = make_key("blocks", asset.file_id)
        stored = store.get(key) or store.put(key, {}, read_whole(asset, store.limits))
        return bytes(stored.payload)
    if asset.member:
        return read_member(asset, store, asset.member)
    return Path(asset.href).read_bytes()


def _ring(element: ElementTree.Element) -> np.ndarray:
    numbers = np.array((element.text or "").split(), float)
    return numbers.reshape(-1, int(element.get("srsDimension", 2)))[:, :2]


@lru_cache(maxsize=8)
def _qa60(asset: Asset, store: Store) -> np.ndarray:
    assert asset.extent is not None
    codes = np.zeros(asset.extent.shape, np.uint16)
    shapes: dict[str, list[shapely.Polygon]] = {kind: [] for kind in _BITS}
    try:
        root = ElementTree.fromstring(_document(asset, store))
        for feature in root.iterfind(".//{*}MaskFeature"):
            shell, *holes = map(_ring, feature.iterfind(".//{*}posList"))
            shapes[feature.findtext("{*}maskType", "").strip()].append(
                shapely.Polygon(shell, holes)
            )
    except (OSError, KeyError, ValueError, ElementTree.ParseError) as error:
        name = file_name(asset.member or asset.href)
        raise ReadError(f"{name} is missing or damaged ({error})") from None
    transform = Affine(*asset.extent.transform)
    for kind, polygons in shapes.items():
        if polygons:
            codes[rasterize(polygons, codes.shape, transform=transform, dtype="uint8") > 0] |= (
                _BITS[kind]
            )
    return codes


class GmlRaster(Raster):
    """The polygons, drawn on the asset's extent."""

    def __init__(self, asset: Asset, store: Store) -> None:
        super().__init__(asset, 0, store)
        self._codes = _qa60(asset, store)
        shape = self._codes.shape
        self.header = Header(shape=shape, dtype="uint16", block=shape, extent=asset.extent)

    def read(self, index: int, window: Window, blocks: Collection[Block]) -> np.ndarray:
        return self._codes[window.top : window.bottom, window.left : window.right]
