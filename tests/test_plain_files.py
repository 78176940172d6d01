"""GeoTIFFs as Earth Engine, AppEEARS and QGIS export them."""

import numpy as np
import pytest
import rasterio
from numpy.testing import assert_array_equal

from cloudfree.errors import InputError
from tests import scenes
from tests.results import NODATA, read
from tests.scenes import flat, noise, write_raster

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
def test_every_tiff_layout_gives_the_same_pixels(run, web, layout, remote):
    item = scenes.write_item(web.root, "2021-06-01", {"image": PIXELS[0]})
    item["assets"]["image"]["eo:bands"] = [{"name": "B04"}, {"name": "B08"}]
    scenes.save_item(web.root, item)
    write_raster(web.root / item["id"] / "image.tif", PIXELS, **layout)
    scenes.write_catalog(web.root)
    assert_array_equal(
        run(f"{web.url if remote else web.root}/catalog.json", mask="none").image, PIXELS
    )


def test_a_coarse_output_reads_the_overview_alone(run, web):
    scenes.write_item(
        web.root,
        "2021-06-01",
        {"red": noise(0, (1024, 1024))},
        driver="COG",
        blocksize=256,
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


@pytest.mark.parametrize("layers", [5, 4])
def test_real_pixels_that_still_hold_the_offset_get_a_warning(run, folder, bolzano, layers):
    values = read(bolzano / "S2_L2A_2022-06-15.tif")
    values[:4] += 1000
    write_raster(
        folder / "S2_L2A_2022-06-15.tif", values[:layers], ["B2", "B3", "B4", "B8", "SCL"][:layers]
    )
    assert "--offset -1000" in run(folder, mask="none")["warnings"][0]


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
