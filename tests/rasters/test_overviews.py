"""Overviews are decoded as GDAL decodes them, wherever and however they are kept."""

import numpy as np
import pytest
import rasterio
from numpy.testing import assert_allclose, assert_array_equal

from cloudfree.geo.grid import Window
from cloudfree.io.store import Store
from cloudfree.rasters import open_raster
from cloudfree.rasters.tiff import TiffRaster
from cloudfree.sensors.scene import Asset
from tests.support.results import NODATA, dated, read
from tests.support.scenes import flat, noise, write_catalog, write_item, write_raster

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


def cells_of(found, cell=4):
    """Red as the default mask reads it, with NaN for no data."""
    scenes, window = found.plan.passes[0].scenes, found.plan.window.in_cells(cell)
    reader = found.reader.of_cells(cell)
    reader.download([(scenes[0], ["red"], None)], window)
    cells = reader.bands(scenes, ["red"], window)[0][0]
    return np.where(cells == NODATA, np.nan, cells)


def valid_means(values, cell=4):
    squares = values.reshape(len(values) // cell, cell, -1, cell)
    with np.errstate(invalid="ignore"):
        return squares.sum(axis=(1, 3)) / (squares > 0).sum(axis=(1, 3))


def served(web, layers, **profile):
    write_item(web.root, "2021-06-01", layers, **COG | profile)
    write_catalog(web.root)
    return f"{web.url}/catalog.json", next(web.root.glob("*/red.tif")).stat().st_size


@pytest.mark.parametrize("how", ["average", "nearest"])
@pytest.mark.parametrize("packing", [{"nbits": 15}, {"predictor": 2}, {"compress": "lzw"}], ids=str)
def test_cells_are_means_whatever_the_overviews_hold(planned, web, bolzano, how, packing):
    red = np.tile(read(dated(bolzano)["2022-06-12"])[2].clip(1), (2, 2))
    source, size = served(web, {"red": red}, nodata=0, overview_resampling=how, **packing)
    found = planned(source)
    web.log.clear()
    assert_allclose(cells_of(found), valid_means(red), atol=1)
    # Of the file's 85 blocks: the overview's 4, and for LZW the 2 under the strip that is tested.
    assert (sum(each.sent for each in web.fetched()) < size / 8) == (how == "average")


@pytest.mark.parametrize("has_scl", [True, False])
def test_a_band_with_no_nodata_tag_uses_its_overview_and_gives_no_fill(planned, web, has_scl):
    red, scl = noise(0, (1024, 1024)), flat(4, (1024, 1024), "uint8")
    gaps = np.add(*np.indices(red.shape)) < 301  # the edge of a swath
    gaps[701, 600:650] = has_scl  # too thin to show in an overview
    red[gaps] = scl[gaps] = 0
    layers = {"red": red, "scl": scl} if has_scl else {"red": red}
    source, size = served(web, layers, overview_resampling="average")
    found = planned(source, mask="scl" if has_scl else "none")
    web.log.clear()
    assert_allclose(cells_of(found), valid_means(red), atol=1)
    assert sum(each.sent for each in web.fetched("red")) < size / 5


def test_no_fill_is_mixed_into_a_coarse_output(planned, web):
    red = flat(2000, (512, 512))
    red[::7, ::9] = 0
    source = served(web, {"red": red}, overview_resampling="average")[0]
    assert_array_equal(planned(source, resolution=40).bands, 2000)
