"""GeoTIFFs as Earth Engine, AppEEARS and QGIS export them."""

import numpy as np
import pytest
import rasterio
from numpy.testing import assert_array_equal

from cloudfree.errors import InputError
from tests.support import scenes
from tests.support.results import NODATA
from tests.support.scenes import flat, noise, write_raster

PIXELS = np.stack([noise(1, (80, 70)), noise(2, (80, 70))])


@pytest.fixture
def folder(tmp_path):
    return tmp_path / "in"


@pytest.mark.parametrize("remote", [False, True])
@pytest.mark.parametrize(
    "layout",
    [
        {"interleave": "band"},
        {"interleave": "pixel"},
        {"interleave": "band", "compress": "zstd"},
        {"interleave": "band", "compress": "none", "predictor": 1},
        {"interleave": "band", "endianness": "big"},
        {"interleave": "band", "nbits": 12, "predictor": 1},
        {"interleave": "band", "bigtiff": "yes"},
        {"driver": "GTiff", "compress": "lzw"},
    ],
    ids=str,
)
def test_every_tiff_layout_gives_the_same_pixels(planned, web, layout, remote):
    item = scenes.write_item(web.root, "2021-06-01", {"image": PIXELS[0]})
    item["assets"]["image"]["eo:bands"] = [{"name": "B04"}, {"name": "B08"}]
    scenes.save_item(web.root, item)
    write_raster(web.root / item["id"] / "image.tif", PIXELS, **layout)
    scenes.write_catalog(web.root)
    assert_array_equal(planned(f"{web.url if remote else web.root}/catalog.json").bands[0], PIXELS)


def test_a_coarse_output_reads_the_overview_alone(run, web):
    scenes.write_item(
        web.root,
        "2021-06-01",
        {"red": noise(0, (1024, 1024))},
        driver="COG",
        blocksize=256,
        nodata=0,
        overview_resampling="average",
    )
    (path,) = web.root.glob("*/red.tif")
    scenes.write_catalog(web.root)
    result = run(f"{web.url}/catalog.json", mask="none", resolution=40)
    with rasterio.open(path, overview_level=1) as overview:
        assert_array_equal(result.image, overview.read())
    assert sum(request.sent for request in web.fetched()) < path.stat().st_size / 5


@pytest.mark.parametrize(
    "names",
    [
        ["20210613T101559_20210613T102412_T32TPS_{}.tif"],
        ["export_2021-06-13.{}.TIF"],
        ["2021/06/13/{}.tif"],
        ["13 June 2021/{}.tiff"],
        ["{}_13.06.2021.tif"],
        ["{}_doy2021164_aid0001.tif"],
        ["Jun-13-2021_{}_10m.tif"],
    ],
)
def test_one_file_a_band_with_any_date(run, folder, names):
    for band, values in zip(("B4", "b08"), PIXELS, strict=True):
        write_raster(folder / names[0].format(band), values)
    result = run(folder, sensor="sentinel2-l2a", mask="none")
    assert result.product["period"] == "2021-06-13_2021-06-13"
    assert_array_equal(result.image, PIXELS)


def test_bands_of_many_dates_in_one_file(run, folder):
    names = [f"2021060{day}T101559_T32TPS_{band}" for day in (1, 6) for band in ("B4", "SCL")]
    write_raster(folder / "toBands.tif", [flat(500), flat(4), flat(9000), flat(9)], names)
    result = run(folder, mask="scl")
    assert (result.values(), result["scenes"]["found"]) == ({(500,)}, 2)


@pytest.mark.parametrize(
    ("values", "profile", "options"),
    [
        (PIXELS.astype("float32") / 10000, {}, {}),
        (PIXELS.astype("float64"), {}, {}),
        (PIXELS.astype("int32"), {}, {}),
        (PIXELS + 1000, {"scales": 1e-4, "offsets": -0.1}, {}),
        (PIXELS + 1000, {"tags": {"BOA_ADD_OFFSET": "-1000"}}, {}),
        (PIXELS + 1000, {}, {"offset": -1000}),
        (PIXELS + 1000, {}, {"offset": -0.1}),
        ((PIXELS + 1000).astype("float32") / 10000, {}, {"offset": -1000}),
        (PIXELS.astype("float32") / 100, {}, {"scale": 0.01}),
    ],
)
def test_floats_and_integers_with_and_without_an_offset(run, folder, values, profile, options):
    write_raster(folder / "S2_L2A_2021-06-01.tif", values, ["B4", "B8"], **profile)
    result = run(folder, mask="none", **options)
    assert_array_equal(result.image, PIXELS)
    assert not any("offset of 1000" in warning for warning in result["warnings"])


@pytest.mark.parametrize("kind", ["nan", "tag", "lowest float", "mask"])
def test_every_way_of_marking_gaps(run, folder, kind):
    gap = {"nan": np.nan, "tag": -9999, "lowest float": np.finfo("float32").min, "mask": 0.5}[kind]
    values = PIXELS.astype("float32") / 10000
    values[:, :10] = gap
    path = write_raster(
        folder / "2021-06-01.tif", values, ["red", "nir"], nodata=gap if gap < 0 else None
    )
    if kind == "mask":
        with rasterio.open(path, "r+") as raster:
            raster.write_mask(np.indices(values.shape[1:])[0] >= 10)
    image = run(folder, mask="none").image
    assert (image[:, :10] == NODATA).all()
    assert_array_equal(image[:, 10:], PIXELS[:, 10:])


def test_real_pixels_without_the_offset_get_none(run, italy):
    assert run(italy, mask="none")["warnings"] == []


@pytest.mark.parametrize(
    ("name", "values", "names", "message", "remedy"),
    [
        ("2021-06-01.tif", PIXELS, None, "--band-order", {"band_order": "red,nir"}),
        ("2021-06-01.tif", PIXELS, ["B4", "B8"], "--sensor", {"sensor": "sentinel2-l1c"}),
        ("01-06-2021.tif", PIXELS, ["red", "nir"], "--date-order", {"date_order": "dmy"}),
        ("2021-06-01.tif", PIXELS / 100, ["red", "nir"], "--scale", {"scale": 0.01}),
        ("2021-06-01.tif", PIXELS.astype("uint8"), ["red", "nir"], "8-bit.*--scale", None),
        ("scene.tif", PIXELS, ["red", "nir"], "has no date", None),
    ],
)
def test_what_cannot_be_told_is_asked_for(run, folder, name, values, names, message, remedy):
    write_raster(folder / name, values, names)
    with pytest.raises(InputError, match=message):
        run(folder, mask="none")
    if remedy:
        result = run(folder, mask="none", **remedy)
        assert result.product["period"].startswith("2021-06-01")
        assert_array_equal(result.image, PIXELS)


def test_the_output_folder_inside_the_source_is_not_read_back(run, folder):
    write_raster(folder / "2021-06-01.tif", PIXELS, ["red", "nir"])
    for out in ("out", "out", "other"):
        assert run(folder, mask="none", out=folder / out)["scenes"] == {
            "found": 1,
            "used": 1,
            "skipped": [],
        }


def test_max_cloud_measures_scenes_that_state_none(run, bolzano):
    result = run(bolzano, mask="none", max_cloud=20)
    assert sorted(name[-2:] for name in result.skipped) == ["02", "05", "07", "17", "22"]
    assert "went by scl" in result["warnings"][0]


@pytest.mark.parametrize(
    "names",
    [
        (
            "Blue_Nile_2021-06-01_B04.tif",
            "Blue_Nile_2021-06-01_B08.tif",
            "Blue_Nile_2021-06-01_SCL.tif",
        ),
        (
            "R10m/a_20210601_B04_10m.tif",
            "R10m/a_20210601_B08_10m.tif",
            "R20m/a_20210601_SCL_20m.tif",
        ),
        ("red/B4_2021-06-01.tif", "nir/B8_2021-06-01.tif", "masks/SCL_2021-06-01.tif"),
    ],
)
def test_layers_in_any_layout_make_one_scene_and_other_files_do_no_harm(run, folder, names):
    for name, values in zip(names, (*PIXELS, flat(4, PIXELS.shape[1:])), strict=True):
        write_raster(folder / name, values)
    for other in ("dem.tif", "landcover.tif"):
        write_raster(folder / other, PIXELS[0])
    result = run(folder, mask="scl", strict=True)
    assert (result["bands"], result["scenes"]["used"]) == (["red", "nir"], 1)
    assert_array_equal(result.image, PIXELS)


def test_files_that_share_only_their_folders_date_are_refused(run, folder):
    for month in (6, 7):
        write_raster(folder / f"download-20240115/S2_2022-0{month}.tif", PIXELS, ["red", "nir"])
    with pytest.raises(InputError, match="only date is their folder's, 2024-01-15"):
        run(folder, mask="none")


def test_a_day_without_a_time_is_the_same_pass(run, folder):
    for name in ("S2A_2022-06-12.tif", "S2A_20220612T101559.tif"):
        write_raster(folder / name, PIXELS, ["red", "nir"])
    assert run(folder, mask="none").count.max() == 1


@pytest.mark.parametrize(
    ("gap", "value"), [(np.int16(0), np.int16(500)), (np.float32(-9999), np.float32(0.05))]
)
def test_untagged_gaps_are_not_observations(run, folder, gap, value):
    for day in (1, 2, 3):
        write_raster(
            folder / f"MOD09GA_2021-06-0{day}.tif",
            np.where((np.indices((64, 64))[0] < 4) | (day == 3), value, gap),
            ["red"],
        )
    assert run(folder, mask="none").values() == {(500,)}


def test_landsat_band_numbers_follow_each_bands_own_satellite(run, folder):
    names = [
        "LE07_192027_20210601_SR_B3",
        "LE07_192027_20210601_SR_B4",
        "LC08_192027_20210609_SR_B4",
    ]
    write_raster(folder / "stack.tif", [flat(10000), flat(20000), flat(10000)], names)
    assert run(folder, mask="none", bands="red", rule="max").values() == {(750,)}
    write_raster(
        folder / "other/landsat_2021-06-01.tif", [flat(10000), flat(21824)], ["SR_B4", "QA_PIXEL"]
    )
    with pytest.raises(InputError, match="--sensor landsat-8"):
        run(folder / "other", mask="qa")
    assert run(folder / "other", mask="qa", sensor="landsat-8").values() == {(750,)}


def test_landsat_level_1_is_calibrated_by_its_mtl(run, folder):
    product = "LC08_L1TP_192027_20210609_20210615_02_T1"
    write_raster(folder / f"{product}_B4.TIF", flat(7500))
    with pytest.raises(InputError, match="MTL"):
        run(folder, mask="none")
    (folder / f"{product}_MTL.txt").write_text(
        "SUN_ELEVATION = 30.0\nREFLECTANCE_MULT_BAND_4 = 2.0000E-05\nREFLECTANCE_ADD_BAND_4 = -0.100000\n"
    )
    assert run(folder, mask="none").values() == {(1000,)}


@pytest.mark.parametrize(
    ("stored", "band"),
    [
        (flat(500), {"scale": 1, "offset": 0}),
        (flat(1500), {"scale": 0.0001, "offset": -1000}),
        (flat(0.05, dtype="float32"), {}),
    ],
)
def test_items_that_tools_wrote_without_knowing_the_scale(run, folder, stored, band):
    item = scenes.write_item(
        folder, "2021-06-01", {"red": stored}, properties={"s2:processing_baseline": None}
    )
    item["assets"]["red"]["raster:bands"] = [band]
    scenes.save_item(folder, item)
    assert run(scenes.write_catalog(folder), mask="none").values() == {(500,)}


@pytest.mark.parametrize("resolution", [20, 30, 50, 80, 90, 170])
@pytest.mark.parametrize("crs", [None, "EPSG:3035"])
def test_no_cloud_or_fill_is_averaged_into_a_coarse_pixel(run, folder, resolution, crs):
    scl = np.where(np.random.default_rng(0).random((128, 128)) < 0.002, 9, 4).astype("uint8")
    red = np.where(scl == 9, 8000, 500).astype("uint16").repeat(2, 0).repeat(2, 1)
    red[:, :13] = 0
    scenes.write_item(
        folder,
        "2021-06-01",
        {"red": red, "scl": scl},
        overviews=[2, 4, 8],
        nodata=0 if crs else None,
    )
    assert run(
        scenes.write_catalog(folder), mask="scl", resolution=resolution, crs=crs
    ).values() == {(500,)}


def test_the_output_may_not_be_the_source_or_replace_a_catalogue(run, folder):
    catalog, _ = scenes.write_series(folder)
    with pytest.raises(InputError, match="also the source"):
        run(catalog, out=folder)
    with pytest.raises(InputError, match="holds another catalog"):
        run(next(folder.glob("*/item.json")), out=folder)


def test_the_whole_world_as_the_region(run, folder):
    write_raster(folder / "2021-06-01.tif", PIXELS, ["red", "nir"])
    assert run(folder, mask="none", bbox=(-180, -90, 180, 90)).count.sum() == PIXELS[0].size
