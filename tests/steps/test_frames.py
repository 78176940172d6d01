"""``--like``, ``--tile`` and ``--resampling``, against real tiles and GDAL's warper."""

import json

import numpy as np
import pytest
import rasterio
from numpy.testing import assert_array_equal
from rasterio.warp import Resampling, reproject
from scipy.ndimage import maximum_filter

from cloudfree import InputError, Job
from cloudfree.geo.mgrs import mgrs_extent, tile_in
from tests.support.results import dated
from tests.support.scenes import (
    CORNER,
    corner_near,
    flat,
    item_crs,
    noise,
    write_catalog,
    write_item,
    write_raster,
)


def warped(path, band, like, how, **options):
    """float64 steps on another file's grid, by GDAL, with NaN for gaps."""
    with rasterio.open(path) as source, rasterio.open(like) as target:
        own = {"src_transform": source.transform, "src_crs": source.crs, "src_nodata": 0}
        own |= {"dst_transform": target.transform, "dst_crs": target.crs, "dst_nodata": 0}
        out = np.zeros(target.shape, "uint16")
        reproject(source.read(band), out, resampling=how, **own, **options)
    return np.where(out == 0, np.nan, out)


@pytest.fixture(scope="module")
def scene(corner, tmp_path_factory):
    """A real red band with a hole."""
    with rasterio.open(next(iter(dated(corner).values()))) as raster:
        red, own = raster.read(3), {"corner": raster.bounds[::3], "crs": raster.crs, "nodata": 0}
    red[30:41, 50:63] = 0
    return write_raster(tmp_path_factory.mktemp("one") / "2021-06-01.tif", red, ["red"], **own)


def like_near(scene, folder, crs=None, pixel=10.0, shift=(0, 0), shape=(70, 90)):
    with rasterio.open(scene) as raster:
        left, top = raster.bounds[::3]
        if crs:
            (left,), (top,) = rasterio.warp.transform(raster.crs, crs, [left], [top])
        corner = (left + shift[0] * pixel, top - shift[1] * pixel)
        return write_raster(
            folder / "like.tif", flat(0, shape), None, corner, pixel, crs or raster.crs
        )


@pytest.mark.parametrize(
    ("pixel", "shift"),
    [(5, (0, 0)), (10, (0.3, -4.6)), (7.3, (-2.2, 40.1)), (30, (0, 0)), (23, (0.4, 0.1))],
)
def test_bilinear_equals_gdal(load, scene, tmp_path, pixel, shift):
    like = like_near(scene, tmp_path, None, pixel, shift, (120, 130) if pixel < 20 else (32, 32))
    expected = warped(
        scene, 1, like, Resampling.bilinear, XSCALE=min(10 / pixel, 1), YSCALE=min(10 / pixel, 1)
    )
    for chunk in (1024, 16):
        found = load(scene, like=like, resampling="bilinear", mask="none", bands="red", chunk=chunk)
        missed = np.rint(found.red[0].values * 1e4) - expected
        assert_array_equal(np.isnan(found.red[0]), np.isnan(expected))
        # Only a mean that lies on a half can round the other way.
        assert np.nanmax(abs(missed)) <= 1
        assert np.nanmean(abs(missed)) < 0.01


@pytest.mark.parametrize(("crs", "pixel"), [("EPSG:32633", 8), ("EPSG:4326", 0.00005)])
def test_bilinear_equals_gdal_in_another_crs(load, scene, tmp_path, crs, pixel):
    like = like_near(scene, tmp_path, crs, pixel, (20, 20))
    found = load(scene, like=like, resampling="bilinear", mask="none", bands="red")
    expected = warped(scene, 1, like, Resampling.bilinear, XSCALE=1, YSCALE=1)
    missed = abs(np.rint(found.red[0].values * 1e4) - expected)
    nearest = abs(warped(scene, 1, like, Resampling.nearest) - expected)
    assert np.nanmean(missed) < 0.3 < 10 < np.nanmean(nearest)
    assert (np.isnan(found.red[0]) != np.isnan(expected)).mean() < 0.001


def test_bilinear_is_for_bands_alone_and_has_its_own_chunks(run, web):
    swir, scl = noise(1, (32, 32)), np.where(noise(2, (32, 32)) > 2600, 9, 4).astype("uint8")
    write_item(web.root, "2021-06-01", {"red": flat(700), "swir16": swir, "scl": scl})
    write_catalog(web.root)
    job = {"mask": "scl", "bands": "red,swir16", "chunk": 32}
    nearest, made = (
        run(f"{web.url}/catalog.json", **job, resampling=each) for each in ("nearest", "bilinear")
    )
    expected = warped(
        next(web.root.glob("*/swir16.tif")), 1, made.product["image"], Resampling.bilinear
    )
    assert_array_equal(made.count, nearest.count)
    # A pixel of 20 m has a say two pixels of 10 m away, and beside cloud the nearest is taken.
    beside = maximum_filter(nearest.count == 0, 5)
    assert 0.05 < np.mean(~beside) < 0.5
    assert_array_equal(made.image[1], np.where(beside, nearest.image[1], expected))


@pytest.mark.parametrize(
    "grid",
    [
        *({"resolution": side} for side in (7, 11, 25)),
        {"crs": "EPSG:4326"},
        {"crs": "EPSG:3035", "resolution": 21},
    ],
)
def test_bilinear_draws_on_no_masked_pixel(load, tmp_path, grid):
    cloud = noise(3, (96, 96), 0, 100) == 0
    stack = np.where(cloud, [[[8000]], [[9]]], [[[500]], [[4]]]).astype("uint16")
    scene = write_raster(tmp_path / "S2_L2A_2021-06-01.tif", stack, ["B04", "SCL"])
    red = load(scene, mask="scl", bands="red", resampling="bilinear", chunk=32, **grid).red
    assert float(red.max()) == pytest.approx(0.05) and red.notnull().mean() > 0.8


def test_like_gives_exactly_that_grid_whatever_the_scenes_and_the_recipe(run, scene, tmp_path):
    like = like_near(scene, tmp_path, "EPSG:3035", 9.7, (-20.3, 11.1), (45, 150))
    made = run(scene, like=like, mask="none")
    with rasterio.open(like) as raster:
        assert [made.profile[key] for key in ("crs", "transform", "width", "height")] == [
            raster.crs, raster.transform, 150, 45,
        ]  # fmt: skip
    expected = warped(scene, 1, like, Resampling.nearest)
    assert (np.where(made.count, made.image[0], 0) != np.nan_to_num(expected)).mean() < 0.01
    assert 0.2 < made["assessment"]["uncovered"] < 0.6
    assert Job(recipe="ndvi-median", like=str(like)).crs is None


def test_a_tile_lies_where_every_recorded_item_says(data):
    checked = set()
    for path in (data / "stac").rglob("*.json"):
        document = json.loads(path.read_text())
        for item in document.get("features", [document]) if isinstance(document, dict) else ():
            tile, assets = tile_in(item.get("id", "")), item.get("assets", {}).values()
            whole = [each for each in assets if each.get("proj:shape") == [10980, 10980]]
            if tile and whole and "proj:transform" in whole[0]:
                extent = mgrs_extent(tile)
                assert (extent.crs, list(extent.transform)) == (
                    item_crs(item),
                    whole[0]["proj:transform"][:6],
                )
                checked.add(tile)
    assert len(checked) >= 5
    assert {tile[2] < "N" for tile in checked} == {True, False}


def test_a_tile_is_the_grid_and_chooses_its_own_scenes(load, tmp_path):
    write_item(tmp_path / "in", "2021-06-01", {"red": flat(500)})
    write_item(tmp_path / "in", "2021-06-02", {"red": flat(900)}, "S2A_32TPT_20210602_0_L2A")
    job = {"mask": "none", "bands": "red", "tile": "t32tps"}
    with pytest.warns(UserWarning, match="reach only"):
        whole, coarse = (
            load(write_catalog(tmp_path / "in"), **job, resolution=each) for each in (None, 60)
        )
    assert (whole.red.shape, coarse.red.shape) == ((1, 10980, 10980), (1, 1830, 1830))
    assert (whole.x[0], whole.y[0], whole.red[0, 3, 3]) == (
        CORNER[0] + 5,
        CORNER[1] - 5,
        np.float32(0.05),
    )
    part = load(tmp_path / "in", **job, bbox=(10.30, 46.943, 10.32, 46.96))
    assert (part.x[0], part.y[0]) == (CORNER[0] + 5, CORNER[1] - 5)
    assert max(part.red.shape) < 64


def test_a_modis_tile(planned, data):
    plan = planned(data / "modis/mod09ga-pamplona-3day", tile="h17v04").plan
    assert np.allclose(np.multiply(plan.window.shape, plan.grid.pixel), 1111950.52)
    assert np.allclose(plan.grid.origin, (-1111950.52, 5559752.6))


def test_a_wrong_frame_is_explained(load, scene, tmp_path):
    like, text = like_near(scene, tmp_path), tmp_path / "notes.txt"
    text.write_text("no raster")
    far = write_raster(tmp_path / "far.tif", flat(0), corner=corner_near(9, 50, "EPSG:32632", 640))
    for options, message in (
        ({"like": tmp_path / "none.tif"}, "there is no file"),
        ({"like": text}, "Give a raster"),
        (
            {"like": write_raster(tmp_path / "flipped.tif", flat(0), pixel=-10)},
            "rotated or flipped",
        ),
        ({"like": far}, "--like removed all 1"),
        ({"like": like, "resolution": 20}, "both set the grid"),
        ({"like": like, "bbox": (1, 1, 2, 2)}, "lies outside --like"),
        ({"tile": "32TP"}, "is not a tile"),
        ({"tile": "32TAS"}, "there is no tile"),
        ({"tile": "32TPC"}, "there is no tile"),
        ({"tile": "h00v00"}, "there is no tile"),
        ({"tile": "32TPS", "crs": 4326}, "both set the grid"),
    ):
        with pytest.raises(InputError, match=message):
            load(scene, **options)
