"""Overviews are decoded as GDAL decodes them, wherever and however they are kept."""

import numpy as np
import pytest
import rasterio
from numpy.testing import assert_array_equal

from cloudfree.geo.grid import Window
from cloudfree.rasters import open_raster
from cloudfree.rasters.tiff import TiffRaster
from cloudfree.sensors.scene import Asset
from cloudfree.store import Store
from tests.support.scenes import noise, write_raster

COG = {"driver": "COG", "compress": "deflate", "blocksize": 128}


@pytest.mark.parametrize("shape", [(512, 512), (600, 512), (450, 700)])
@pytest.mark.parametrize(
    ("profile", "settings", "ours"),
    [
        (COG | {"predictor": 2}, {}, True),
        (COG | {"predictor": 2, "overview_compress": "zstd"}, {}, True),
        (COG | {"overview_compress": "lzw"}, {}, False),
        (COG | {"nbits": 15}, {}, True),
        ({}, {"PREDICTOR_OVERVIEW": 1}, True),
        ({}, {"TIFF_USE_OVR": True}, False),
        ({}, {"USE_RRD": True}, False),
    ],
)
def test_an_overview_has_gdals_pixels(tmp_path, shape, profile, settings, ours):
    path = write_raster(tmp_path / "band.tif", noise(0, shape), nodata=0, **profile)
    if settings:
        with rasterio.Env(**settings), rasterio.open(path, "r+") as file:
            file.build_overviews([2, 4], rasterio.enums.Resampling.average)
    with rasterio.open(path, overview_level=1) as file:
        expected = file.read(1)
    with open_raster(Asset(href=str(path)), Store(str(tmp_path / "store")), 2) as raster:
        whole = Window(0, 0, *expected.shape)
        assert_array_equal(raster.read(1, whole, [*raster.header.blocks_in(whole)]), expected)
        assert np.ptp(expected) and (isinstance(raster, TiffRaster) == ours or shape != (512, 512))
