"""The main job on real Sentinel-2 scenes, against NumPy."""

import json

import numpy as np
import pystac
import pytest
import rasterio
from numpy.testing import assert_array_equal
from PIL import Image
from pyproj import Geod
from scipy import ndimage
from shapely import box

from tests.support import scenes
from tests.support.results import NODATA, bolzano_stack, read, reduced
from tests.support.servers import cloudfree


@pytest.fixture(scope="module")
def stack(bolzano):
    return bolzano_stack(bolzano)


@pytest.mark.parametrize("chunk", [None, 200, 97])
def test_median_equals_nanmedian_at_any_chunk(run, bolzano, stack, chunk):
    result = run(bolzano, mask="scl", buffer=0, rule="median", chunk=chunk)
    assert_array_equal(result.image, reduced(np.nanmedian, stack))
    assert_array_equal(result.count, np.isfinite(stack[:, 0]).sum(axis=0))
    assert result["warnings"] == []
    assert sorted(result.skipped) == [f"S2_L2A_2022-06-{day}" for day in ("05", "07", "22")]


def test_statistics_equal_numpy(run, bolzano, stack):
    result = run(bolzano, mask="scl", rule="mean,min,max,p0,p100")
    expected = (np.nanmean, np.nanmin, np.nanmax, np.nanmin, np.nanmax)
    for product, reducer in zip(result["products"], expected, strict=True):
        assert_array_equal(read(product["image"]), reduced(reducer, stack))


@pytest.mark.parametrize(("mask", "keep"), [("qa", (2, 4, 5, 6, 7, 11)), ("none", range(256))])
def test_other_masks_keep_what_they_should(run, bolzano, mask, keep):
    assert_array_equal(
        run(bolzano, mask=mask).image, reduced(np.nanmedian, bolzano_stack(bolzano, keep))
    )


@pytest.mark.parametrize("chunk", [None, 150])
def test_buffer_is_a_disc_in_metres_at_any_chunk(run, bolzano, stack, chunk):
    scl = np.stack([read(path)[4] for path in sorted(bolzano.glob("*.tif"))])
    rejected = np.isin(scl, (2, 3, 8, 9, 10, 11))
    near = np.stack([ndimage.distance_transform_edt(~each, 10) <= 75 for each in rejected])
    near &= rejected.any(axis=(1, 2))[:, None, None]
    expected = reduced(np.nanmedian, np.where(near[:, None], np.nan, stack))
    assert_array_equal(run(bolzano, mask="scl", buffer=75, chunk=chunk).image, expected)


def test_bands_keep_the_order_and_any_spelling(run, bolzano, stack):
    result = run(bolzano, mask="scl", bands="B8,Red,b02,GREEN")
    assert result["bands"] == ["nir", "red", "blue", "green"]
    assert_array_equal(result.image, reduced(np.nanmedian, stack)[[3, 0, 2, 1]])


def test_two_tiles_from_the_command_line(two_tiles, tmp_path):
    done = cloudfree(
        "composite",
        "--no-track",
        "--source",
        two_tiles / "catalog.json",
        "--bands",
        "red,green,blue,nir",
        "--out",
        "out",
        "--store",
        "store",
        "--json",
        cwd=tmp_path,
    )
    assert done.returncode == 0, done.stderr
    summary = json.loads(done.stdout)
    assert summary == json.loads((tmp_path / "out/summary.json").read_text())
    assert summary["scenes"] == {"found": 10, "used": 10, "skipped": []}
    (product,) = summary["products"]
    with rasterio.open(product["image"]) as raster:
        image = raster.read()
        assert raster.descriptions == ("red", "green", "blue", "nir")
        assert (raster.dtypes[0], raster.nodata, raster.scales[0]) == ("int16", NODATA, 1e-4)
        assert raster.tags(ns="IMAGE_STRUCTURE")["LAYOUT"] == "COG"
        assert raster.transform[:6] == (120, 0, 499980, 0, -120, 5200020)
        assert raster.shape == (1748, 915)
    assert read(product["count"]).max() == 5
    red, nir = image[0].astype(float), image[3].astype(float)
    forest = (red > 0) & (nir > 9 * red)
    assert forest.mean() > 0.2
    assert 200 < np.median(red[forest]) < 400
    # ESA corrected the tiles apart, and they differ by up to 70 DN. Nothing may add to that.
    rows = np.ma.masked_equal(image[:3, 825:925], NODATA).mean(axis=2).filled()
    assert np.abs(np.diff(rows)).max() < 70
    assert np.abs(np.diff(read(product["count"])[0, 825:925].mean(axis=1))).max() < 0.15
    assert Image.open(product["quicklook"]).size == (458, 874)
    (item,) = pystac.Catalog.from_file(summary["catalog"]).get_items()
    assert item.assets["image"].get_absolute_href() == product["image"]
    assert len(item.properties["cloudfree:scenes"]) == 10


def test_each_tile_equals_numpy_away_from_the_other(run, two_tiles):
    image = run(two_tiles, mask="scl", bands="red").image[0]
    # The southern tile lies 833.5 pixels down, so each centre is on an edge, and goes south.
    for tile, rows, own in (("TWM", np.s_[:833], np.s_[:833]), ("TWL", np.s_[915:], np.s_[82:])):
        folders = sorted(two_tiles.glob(f"*/*_33{tile}_*"))
        red, scl = (
            np.stack([read(each / name)[0] for each in folders]) for name in ("B04.tif", "SCL.tif")
        )
        clear = np.where(np.isin(scl, (4, 5, 6, 7)) & (red > 0), red, np.nan)
        assert_array_equal(image[rows], reduced(np.nanmedian, clear)[own])


def test_chunks_that_no_scene_touches_cost_nothing_and_still_count(run, tmp_path):
    for day, east in ((1, 0), (2, 30_000)):
        corner = (scenes.CORNER[0] + east, scenes.CORNER[1])
        scenes.write_raster(
            tmp_path / f"in/2022-06-0{day}.tif", scenes.flat(500), ["red"], corner=corner
        )
    result = run(tmp_path / "in", mask="none", bbox=(10.3, 46.9, 10.75, 46.96), chunk=64)
    assert result["chunks"]["computed"] <= 3 and result.count.sum() == 2 * 64 * 64
    figures, area = (
        result["assessment"],
        abs(Geod(ellps="WGS84").geometry_area_perimeter(box(10.3, 46.9, 10.75, 46.96))[0]),
    )
    assert figures["pixels"] == pytest.approx(area / 100, rel=0.002)
    assert (figures["gaps"], round(figures["coverage"] * figures["pixels"])) == (0, 2 * 64 * 64)


@pytest.mark.parametrize("options", [{}, {"index": "composite"}, {"rule": "smooth"}])
def test_a_normalised_index_stays_within_one(run, tmp_path, options):
    random = np.random.default_rng(0)
    for day in range(1, 6):
        bands = random.integers(-150, 250, (2, 32, 32)).astype("int16") | 1
        bands[:, 0, 0] = -200, 100
        scenes.write_raster(tmp_path / f"in/2022-06-0{day}.tif", bands, ["red", "nir"])
    image = run(tmp_path / "in", mask="none", bands="ndvi", **options).image
    assert image[0, 0, 0] == 10_000 == np.abs(image).max()


def test_no_data_is_said_only_of_a_scene_that_has_none(run, tmp_path):
    for day, (red, scl) in enumerate([(500, 4), (500, 0), (0, 0)], start=1):
        scenes.write_raster(
            tmp_path / f"in/2022-06-0{day}.tif", [scenes.flat(red), scenes.flat(scl)], ["B4", "SCL"]
        )
    assert run(tmp_path / "in", mask="scl").skipped == {
        "2022-06-02": "the mask found no valid value of scl where its bands have pixels",
        "2022-06-03": "it has no data in the region",
    }
