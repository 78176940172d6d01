"""A coarse pixel is the mean over that pixel, in the right place."""

import numpy as np
import pytest
import rasterio
from numpy.testing import assert_allclose, assert_array_equal
from pyproj import Transformer
from rasterio.enums import Resampling

from cloudfree.geo.grid import Window
from tests.support.results import NODATA
from tests.support.scenes import CORNER, UTM, flat, noise, write_raster


def exact_means(values, corner, found):
    """By cutting each 10 m pixel into metres, and gathering those by the output's pixels."""
    plan = found.plan
    left, top = plan.grid.transform(plan.window) @ (0, 0)
    metres = values.repeat(10, 0).repeat(10, 1).astype(float)
    rows = ((top - corner[1] + np.arange(len(metres)) + 0.5) // plan.grid.pixel[1]).astype(int)
    cols = ((corner[0] - left + np.arange(metres.shape[1]) + 0.5) // plan.grid.pixel[0]).astype(int)
    total, count = np.zeros((2, rows.max() + 2, cols.max() + 2))
    np.add.at(total, (rows[:, None], cols), metres)
    np.add.at(count, (rows[:, None], cols), metres > 0)
    with np.errstate(invalid="ignore"):
        return (total / count)[: plan.window.shape[0], : plan.window.shape[1]]


@pytest.mark.parametrize("resolution", [15, 20, 25, 30, 64, 100])
def test_a_scene_off_the_grid_is_averaged_by_area(planned, tmp_path, resolution):
    values, corner = noise(1, (90, 70)), (CORNER[0] + 70, CORNER[1] - 30)
    values[20:33, 11:30] = 0
    write_raster(tmp_path / "in/2021-06-01.tif", flat(500, (100, 100)), ["red"])
    write_raster(tmp_path / "in/2021-06-02.tif", values, ["red"], corner=corner)
    found = planned(tmp_path / "in", resolution=resolution)
    right = exact_means(values, corner, found)
    image = found.bands[1, 0][: right.shape[0], : right.shape[1]]
    assert_allclose(np.where(image == NODATA, np.nan, image), right, atol=0.501)


@pytest.mark.parametrize("crs", ["EPSG:32633", "EPSG:3035", "EPSG:4326"])
def test_a_reprojected_mean_lies_where_its_pixel_does_at_any_chunk(planned, tmp_path, crs):
    east, south = np.meshgrid(*[np.arange(5, 2000, 10, dtype="uint16")] * 2)
    write_raster(
        tmp_path / "in/2021-06-01.tif",
        [east, south, noise(0, east.shape)],
        ["red", "green", "blue"],
        nodata=0,
    )
    found = planned(tmp_path / "in", resolution=100, crs=crs)
    plan, image = found.plan, found.bands[0]
    rows, cols = np.indices(plan.window.shape) + np.reshape(plan.window[:2], (2, 1, 1)) + 0.5
    x, y = Transformer.from_crs(crs, UTM, always_xy=True).transform(*plan.grid.to_map(rows, cols))
    right = np.stack([x - CORNER[0], CORNER[1] - y])
    inner = ((right > 100) & (right < 1900)).all(axis=0)
    assert_allclose(image[:2, inner], right[:, inner], atol=3)
    assert image[2, inner].std() < 120  # a tenth of one pixel's is 81, over 100 pixels
    for part in plan.window.squares(7):
        own = found.reader.bands(plan.passes[0].scenes, plan.reads, Window(*part))[0]
        assert_array_equal(own, image[:, *part.within(plan.window)])


def test_a_pixel_on_one_tiles_edge_comes_from_the_tile_that_has_all_of_it(planned, tmp_path):
    for name, start in (("a", 0), ("b", 440)):
        east = np.tile(np.arange(start + 5, start + 630, 10, dtype="uint16"), (20, 1))
        write_raster(
            tmp_path / f"in/{name}_2021-06-01.tif",
            east,
            ["red"],
            corner=(CORNER[0] + start, CORNER[1]),
        )
    assert_array_equal(
        planned(tmp_path / "in", resolution=100).bands[0, 0, 0, :10], np.arange(50, 1000, 100)
    )


@pytest.mark.parametrize("how", [Resampling.nearest, Resampling.cubic, Resampling.average])
def test_an_overview_stands_for_the_mean_only_if_it_is_one(planned, tmp_path, decoded, how):
    values = noise(0, (256, 256))
    path = write_raster(tmp_path / "in/2021-06-01.tif", values, ["red"], nodata=0)
    with rasterio.open(path, "r+") as file:
        file.build_overviews([2, 4], how)
    found = planned(tmp_path / "in", resolution=40)
    decoded.clear()
    assert_allclose(found.bands[0, 0], values.reshape(64, 4, 64, 4).mean(axis=(1, 3)), atol=1)
    assert (len(decoded) < 64) == (how == Resampling.average)
