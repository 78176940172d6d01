"""Wrong values, seams and scene choice. Numbers are those of the field reports that they answer."""

import numpy as np
import pytest
import rasterio
from numpy.testing import assert_array_equal
from pyproj import Transformer
from shapely.geometry import shape

from cloudfree.errors import InputError
from cloudfree.sensors.modis import SINUSOIDAL
from tests.support import scenes
from tests.support.results import NODATA, read
from tests.support.scenes import (
    flat,
    recorded,
    with_pixels,
    write_catalog,
    write_item,
    write_raster,
)

CLEAR = flat(4, dtype="uint8")


@pytest.fixture
def folder(tmp_path):
    return tmp_path / "in"


@pytest.mark.parametrize(
    ("name", "keys", "stored"),
    [
        pytest.param(
            "S2A_32TMT_20200305_1_L2A", ("red", "nir"), (500, 3000), id="1: declared, but removed"
        ),
        pytest.param("S2A_32TMT_20200305_0_L2A", ("red", "nir"), (500, 3000), id="old baseline"),
        pytest.param("T59VLD_20201007T214659", ("B04", "B08"), (500, 3000), id="3: 02.12"),
        pytest.param(
            "T24XWR_20220613T123251", ("B04", "B08"), (1500, 4000), id="3: 04.00, undeclared"
        ),
        pytest.param(
            "T36NYH_20230612T214223",
            ("B04_10m", "B08_10m"),
            (1500, 4000),
            id="4, 16: 2020 at 05.00",
        ),
        pytest.param(
            "S2B_T20EPT_20250731T131905_L2A", ("red", "nir"), (1500, 4000), id="collection 1"
        ),
        pytest.param("S2B_27VWK_20240206_0_L1C", ("red", "nir"), (1500, 4000), id="L1C"),
        pytest.param(
            "S2B_T37MGP_20240710T073012_L2A", ("red", "nir"), (1500, 4000), id="DE Africa"
        ),
        pytest.param(
            "LC09_L2SR_084082_20250722_02_T1", ("red", "nir08"), (9091, 18182), id="Landsat"
        ),
        pytest.param(
            "MOD09A1.A2022033.h19v10.061",
            ("sur_refl_b01", "sur_refl_b02"),
            (500, 3000),
            id="16: WKT only",
        ),
    ],
)
def test_1_3_4_16_every_provider_gives_the_same_reflectance(run, data, folder, name, keys, stored):
    with_pixels(
        folder,
        recorded(data, name),
        {key: flat(value) for key, value in zip(keys, stored, strict=True)},
    )
    assert run(write_catalog(folder), bands="red,nir", mask="none").values() == {(500, 3000)}


def doubtful(folder, day, red, scl=CLEAR, **properties):
    properties |= {"s2:processing_baseline": "05.11", "earthsearch:boa_offset_applied": False}
    write_item(folder, day, {"red": red, "scl": scl}, properties=properties)
    return write_catalog(folder)


@pytest.mark.parametrize("held", [0, 1000])
def test_2_when_the_flag_cannot_be_trusted_the_pixels_decide(run, folder, held):
    red = scenes.noise(0, low=300, high=600)
    result = run(doubtful(folder, "2025-03-02", red + held), bands="red", mask="scl")
    assert_array_equal(result.image[0], red)
    assert "cannot tell whether the offset" in result["warnings"][0]


def test_2_a_bright_scene_in_doubt_is_skipped_until_the_user_says(run, folder):
    doubtful(folder, "2025-03-01", flat(400))
    doubtful(folder, "2025-03-02", flat(400))
    source = doubtful(folder, "2025-03-07", flat(3400), flat(5, dtype="uint8"))
    assert "--offset" in run(source, bands="red", mask="scl").skipped["S2A_32TPS_20250307_0_L2A"]
    assert run(source, bands="red", mask="scl", start="2025-03-07", offset=-1000).values() == {
        (2400,)
    }


def test_2_a_certain_copy_replaces_one_in_doubt(run, folder):
    product = {"s2:product_uri": "S2A_MSIL2A_20250302.SAFE"}
    write_item(
        folder,
        "2025-03-02",
        {"red": flat(3400)},
        "S2A_T32TPS_L2A",
        product | {"s2:processing_baseline": "05.11"},
    )
    result = run(doubtful(folder, "2025-03-02", flat(2400), **product), bands="red", mask="none")
    assert (result.values(), result["warnings"], result.skipped) == ({(2400,)}, [], {})


def test_6_a_modis_scale_tag_is_a_divisor(run, folder):
    write_raster(
        folder / "MOD13Q1.061__250m_16_days_NDVI_doy2020001_aid0001.tif",
        flat(7014, dtype="int16"),
        scales=10000,
    )
    assert run(folder, mask="none").values() == {(7014,)}


def test_7_every_rule_keeps_landsat_scaling(run, folder):
    for day in (1, 2, 3):
        write_raster(
            folder / f"LC08_L2SP_008059_2019120{day}_20200825_02_T1_SR_B4.TIF", flat(10000)
        )
    for product in run(folder, mask="none", rule="median,mean,min,max,p40")["products"]:
        assert (read(product["image"]) == 750).all()


def test_8_abutting_tiles_warp_without_a_stripe_and_zero_survives(run, folder):
    for number, left in enumerate((1_000_000, 1_000_000 + 64 * 463.3127)):
        for layer, value in (("red_reflectance", 5000), ("NDVI", 0)):
            name = f"MOD13A1.A2020001.h1{number}v04.500m_16_days_{layer}.tif"
            write_raster(
                folder / name,
                flat(value, dtype="int16"),
                corner=(left, 5e6),
                pixel=463.3127,
                crs=SINUSOIDAL,
            )
    result = run(folder, bands="red,ndvi", mask="none", crs="EPSG:32633")
    assert result.values() == {(5000, 0)}
    for row in result.count:
        assert (np.diff(np.flatnonzero(row)) == 1).all()
    assert int(result.count.sum()) == pytest.approx(2 * 64 * 64, rel=0.02)


def test_9_fill_in_one_scenes_quality_gives_way_to_the_other(run, folder):
    for row, red, quality in (("059", 20000, 1), ("060", 10000, 21824)):
        write_raster(folder / f"LC08_L2SP_008{row}_20191201_20200825_02_T1_SR_B4.TIF", flat(red))
        write_raster(
            folder / f"LC08_L2SP_008{row}_20191201_20200825_02_T1_QA_PIXEL.TIF", flat(quality)
        )
    result = run(folder, mask="qa")
    assert result.values() == {(750,)}
    assert (result.count == 1).all()


@pytest.mark.parametrize(("other_class", "expected"), [(None, NODATA), (4, 700), (9, NODATA)])
def test_10_a_clear_class_over_empty_bands_is_no_observation(run, folder, other_class, expected):
    nir = flat(3000)
    nir[:, 5] = 0
    write_item(folder, "2021-06-01", {"red": flat(500), "nir": nir, "scl": CLEAR}, "a_L2A")
    if other_class:
        write_item(
            folder,
            "2021-06-01",
            {"red": flat(700), "nir": flat(3000), "scl": flat(other_class)},
            "b_L2A",
        )
    red = run(write_catalog(folder), bands="red,nir", mask="scl").image[0]
    assert (red[:, 5] == expected).all()
    assert (np.delete(red, 5, axis=1) == 500).all()


@pytest.mark.parametrize("bbox", [None, (10.315, 46.942, 10.321, 46.9455)])
def test_11_a_pixel_stays_where_it_was(run, folder, bbox):
    red = flat(500)
    red[20, 30] = 9000
    write_raster(folder / "2021-06-01.tif", red, ["red"])
    result = run(folder, mask="none", bbox=bbox)
    assert result.values() == {(500,), (9000,)}
    (place,) = np.argwhere(result.image[0] == 9000)
    assert rasterio.transform.xy(result.profile["transform"], *place) == (600_305, 5_199_815)


def test_12_classes_are_never_averaged(run, folder):
    scl = np.where(np.indices((64, 64)).sum(axis=0) % 2, 4, 8).astype("uint8")
    scl[32:] = 4
    write_item(folder, "2021-06-01", {"red": flat(500, (128, 128)), "scl": scl}, overviews=[2, 4])
    count = run(write_catalog(folder), bands="red", mask="scl", resolution=80).count
    assert_array_equal(count, np.repeat([[0], [1]], 8, axis=0) * np.ones(16))


@pytest.mark.parametrize("chunk", [None, 16])
def test_13_a_cloud_beyond_the_chunk_or_the_region_is_buffered(run, folder, chunk):
    scl = CLEAR.copy()
    scl[16, 32] = 9
    write_item(folder, "2021-06-01", {"red": flat(500), "scl": scl})
    west_half = "SRID=32632;POLYGON((600000 5200020, 600320 5200020, 600320 5199380, 600000 5199380, 600000 5200020))"
    count = run(
        write_catalog(folder), bands="red", mask="scl", buffer=30, chunk=chunk, region=west_half
    ).count
    rows, cols = np.indices((64, 32))
    assert_array_equal(count, (rows - 16) ** 2 + (cols - 32) ** 2 > 9)


def test_14_the_corners_outside_a_bbox_are_clipped_and_are_not_gaps(run, folder):
    write_raster(
        folder / "2021-06-01.tif",
        flat(500, (300, 300)),
        ["red"],
        corner=(700_000, 6_700_000),
        pixel=100,
    )
    result = run(folder, mask="none", bbox=(12.7, 60.2, 13.0, 60.3))
    x, y = rasterio.transform.xy(result.profile["transform"], *np.indices(result.count.shape))
    lon, lat = Transformer.from_crs(32632, 4326, always_xy=True).transform(x, y)
    inside = ((lon > 12.7) & (lon < 13.0) & (lat > 60.2) & (lat < 60.3)).reshape(result.count.shape)
    assert 0.8 < inside.mean() < 0.95
    assert (result.count != inside).sum() <= 2
    assert result["assessment"]["coverage"] == 1


def test_15_two_utm_zones_give_one_grid_and_one_observation(run, data, folder):
    items = [recorded(data, name) for name in ("T58VFJ_20201007T214649", "T59VLD_20201007T214659")]
    lon, lat = (
        shape(items[0]["geometry"]).intersection(shape(items[1]["geometry"])).centroid.coords[0]
    )
    for item, value, shift in zip(items, (500, 700), (-0.003, 0.003), strict=True):
        with_pixels(folder, item, {"B04": flat(value)}, at=(lon + shift, lat))
    result = run(write_catalog(folder), bands="red", mask="none")
    assert result.values() == {(500,), (700,)}
    assert (result["scenes"]["used"], result.count.max()) == (2, 1)
    assert 64 * 64 < result.count.sum() < 1.8 * 64 * 64


def test_17_tiles_and_reprocessed_copies_count_once_and_the_newest_wins(run, data, folder):
    items = [
        item
        for page in (1, 2)
        for item in recorded(data, f"earth-search/search/l2a-page{page}")["features"]
    ]
    common = shape(items[0]["geometry"])
    for item in items:
        common &= shape(item["geometry"])
    for item in items:
        new = item["properties"]["s2:processing_baseline"] == "05.00"
        with_pixels(
            folder,
            item,
            {"red": flat(500 if new else 900), "scl": CLEAR},
            at=common.centroid.coords[0],
        )
    result = run(write_catalog(folder), bands="red", mask="scl")
    assert (result["scenes"]["found"], result.values()) == (16, {(500,)})
    assert (result.count == 2).all()


@pytest.mark.parametrize("mask", ["scl", "none"])
def test_18_both_halves_of_a_split_tile_are_used(run, folder, mask):
    north = np.indices((64, 64))[0] < 35
    for name, half in (("a_L2A", north), ("b_L2A", north[::-1])):
        write_item(folder, "2021-06-01", {"red": flat(500) * half, "scl": CLEAR * half}, name)
    result = run(write_catalog(folder), bands="red", mask=mask)
    assert (result.count == 1).all()
    assert result.values() == {(500,)}


def test_19_the_last_day_is_included_and_the_next_is_not(run, folder):
    write_item(folder, "2021-06-30T10:00:00Z", {"red": flat(500)})
    write_item(folder, "2021-07-01T00:00:00Z", {"red": flat(700)})
    assert run(write_catalog(folder), mask="none", end="2021-06-30").values() == {(500,)}
    assert run(folder, mask="none", start="2021-07-01").values() == {(700,)}


@pytest.mark.parametrize("crs", [None, "EPSG:4326"])
def test_20_the_antimeridian_leaves_no_gap(run, data, folder, crs):
    with_pixels(
        folder,
        recorded(data, "S2A_T01KAB_20230821T221944_L2A"),
        {"red": flat(1500, (300, 300))},
        at=(180, -16.9),
        pixel=100,
    )
    result = run(
        write_catalog(folder), bands="red", mask="none", bbox=(179.9, -17, -179.9, -16.8), crs=crs
    )
    assert (result.values(), result["assessment"]["coverage"]) == ({(500,)}, 1)
    bounds = result.profile["bounds"]
    assert bounds.right - bounds.left == pytest.approx(0.2 if crs else 21_500, rel=0.03)


def test_20_modis_tiles_on_both_edges_of_the_map_meet(run, folder):
    to_map = Transformer.from_crs(4326, SINUSOIDAL, always_xy=True).transform
    for tile, lon in (("h35", 179.9999), ("h00", -179.9999)):
        x, y = to_map(lon, -16.9)
        corner = (x - 50_000, y + 50_000)
        write_raster(
            folder / f"MOD09GA.A2020001.{tile}v10.sur_refl_b01.tif",
            flat(500, (200, 200), "int16"),
            corner=corner,
            pixel=500,
            crs=SINUSOIDAL,
        )
    result = run(folder, mask="none", bbox=(179.9, -17, -179.9, -16.8))
    assert (result["assessment"]["coverage"], result["scenes"]["used"], result.count.max()) == (
        1,
        2,
        1,
    )
    assert result.count.shape[1] < 50


def test_20_a_footprint_wrapped_round_the_globe_is_no_match(run, data, folder):
    with_pixels(folder, recorded(data, "A041497_T01WCQ"), {"red": flat(1500)}, at=(179.9, 67))
    with pytest.raises(InputError, match="--bbox removed all 1"):
        run(write_catalog(folder), bands="red", mask="none", bbox=(20, 66.9, 20.1, 67.1))


def test_21_a_wrong_cloud_cover_lets_no_cloud_through(run, folder):
    write_item(
        folder, "2021-06-01", {"red": flat(9000), "scl": flat(9)}, properties={"eo:cloud_cover": 0}
    )
    result = run(write_catalog(folder), bands="red", mask="scl", max_cloud=5)
    assert (result.image == NODATA).all()
    assert "No pixel has a clear observation" in result["warnings"][0]


def test_28_the_stack_follows_the_memory_and_not_the_area(run, folder, monkeypatch):
    from cloudfree.steps.observations import Observations

    sizes, read_stacks = [], Observations.stacks

    def measured(*arguments):
        for seen in read_stacks(*arguments):
            sizes.append(seen.stack.values.nbytes)
            yield seen

    monkeypatch.setattr(Observations, "stacks", measured)
    largest = []
    for side in (256, 512):
        for day in np.arange("2021-01-01", "2021-04-11", dtype="datetime64[D]"):
            write_raster(
                folder / f"{side}/{day}.tif",
                flat(500, (side, side)),
                ["red"],
                blockxsize=256,
                blockysize=256,
            )
        assert (run(folder / str(side), mask="none", memory="470MB").count == 100).all()
        largest.append(max(sizes))
    assert largest[0] == largest[1] < 35 * 2**20
