"""Remote JPEG 2000 tiles, found and decoded by our own code, against GDAL."""

import numpy as np
import pytest
import rasterio
from numpy.testing import assert_array_equal

from cloudfree.errors import ReadError
from cloudfree.geo.grid import Window
from cloudfree.io.store import Store
from cloudfree.rasters import open_raster
from cloudfree.rasters.gdal import GdalRaster
from cloudfree.sensors.scene import Asset
from tests.support import scenes

LOSSLESS = {"driver": "JP2OpenJPEG", "reversible": True, "quality": 100, "codec": "JP2"}


@pytest.fixture
def remote(web, tmp_path):
    """Read every block of a served file, in a random order."""

    def read(name):
        with open_raster(Asset(href=f"{web.url}/{name}"), Store(str(tmp_path / "store"))) as raster:
            whole = Window(0, 0, *raster.header.shape)
            blocks = list(raster.header.blocks_in(whole))
            np.random.default_rng(0).shuffle(blocks)
            return raster.read(1, whole, blocks)

    return read


def by_gdal(path):
    with rasterio.open(path) as file:
        return file.read(1)


@pytest.mark.parametrize("layer", ["B04_60m", "SCL_60m"])
def test_esas_own_files(remote, web, data, monkeypatch, layer):
    (path,) = data.glob(f"sentinel2/safe_products/*T29UNU*/GRANULE/*/IMG_DATA/R60m/*{layer}.jp2")
    (web.root / path.name).symlink_to(path)
    monkeypatch.delattr(GdalRaster, "_decode")
    assert_array_equal(remote(path.name), by_gdal(path))
    assert sum(each.sent for each in web.log) < path.stat().st_size + 40_000


@pytest.mark.parametrize(
    ("options", "dtype", "is_ours"),
    [
        ({"nbits": 15}, "uint16", True),
        ({"tlm": True, "plt": True}, "uint16", True),
        ({"codec": "J2K", "blockxsize": 100, "blockysize": 75}, "uint16", True),
        ({"reversible": False, "quality": 20}, "uint16", True),
        ({}, "uint8", True),
        ({}, "int16", False),
        ({"nbits": 4}, "uint8", False),
        ({"tileparts": "RESOLUTIONS"}, "uint16", False),
    ],
)
def test_each_layout_gives_gdals_pixels(remote, web, monkeypatch, options, dtype, is_ours):
    values = np.random.default_rng(0).integers(0, 16 if dtype == "uint8" else 9000, (700, 901))
    values[:300, 200:] = 0
    profile = LOSSLESS | {"blockxsize": 128, "blockysize": 128} | options
    path = scenes.write_raster(web.root / "a.jp2", values.astype(dtype), **profile)
    if is_ours:
        monkeypatch.delattr(GdalRaster, "_decode")
    assert_array_equal(remote("a.jp2"), by_gdal(path))


def test_a_file_that_is_cut_off_is_an_error(remote, web):
    profile = LOSSLESS | {"blockxsize": 128, "blockysize": 128}
    path = scenes.write_raster(web.root / "a.jp2", scenes.noise(0, (512, 512)), **profile)
    path.write_bytes(path.read_bytes()[:-50_000])
    with pytest.raises(ReadError, match="truncated"):
        remote("a.jp2")
