"""Periods, filling, and the files that several periods or a large image make."""

import json
from datetime import date
from pathlib import Path

import numpy as np
import pystac
import pytest
import rasterio
from numpy.testing import assert_array_equal
from PIL import Image

from cloudfree.errors import InputError
from tests.support.results import NODATA, bolzano_stack, read, reduced
from tests.support.scenes import flat, write_raster

DAYS = [
    "2019-12-18",
    "2019-12-31",
    "2020-01-01",
    "2020-01-16",
    "2020-01-17",
    "2020-02-29",
    "2020-04-01",
    "2020-12-20",
]


@pytest.fixture
def series(tmp_path):
    """Scene n has the value 2 to the n, so a sum says which scenes a period had."""
    for number, day in enumerate(DAYS):
        write_raster(tmp_path / f"in/{day}.tif", flat(8 * 3 * 2**number, (16, 16)), ["red"])
    return tmp_path / "in"


@pytest.mark.parametrize(
    ("options", "expected"),
    [
        (
            {"period": "month"},
            {
                "2019-12": [0, 1],
                "2020-01": [2, 3, 4],
                "2020-02": [5],
                "2020-04": [6],
                "2020-12": [7],
            },
        ),
        (
            {"period": "quarter"},
            {"2019-Q4": [0, 1], "2020-Q1": [2, 3, 4, 5], "2020-Q2": [6], "2020-Q4": [7]},
        ),
        ({"period": "year", "start": "2019-12-20"}, {"2019": [1], "2020": [2, 3, 4, 5, 6, 7]}),
        (
            {"period": "16d", "end": "2020-01"},
            {
                "2019-12-03_2019-12-18": [0],
                "2019-12-19_2019-12-31": [1],
                "2020-01-01_2020-01-16": [2, 3],
                "2020-01-17_2020-02-01": [4],
            },
        ),
        (
            {"period": "30d", "end": "2020-01"},
            {"2019-12-18_2020-01-16": [0, 1, 2, 3], "2020-01-17_2020-02-15": [4]},
        ),
        (
            {"season": "winter=12-19..02-29,spring=03..05"},
            {"winter": [1, 2, 3, 4, 5, 7], "spring": [6]},
        ),
        (
            {"season": "winter=12..02", "period": "year"},
            {"2019-winter": [0, 1, 2, 3, 4, 5], "2020-winter": [7]},
        ),
        (
            {"season": ["2020-01-01..2020-01-16", "late=2020-04..2020-12"]},
            {"2020-01-01_2020-01-16": [2, 3], "late": [6, 7]},
        ),
    ],
)
def test_each_scene_falls_in_one_period(run, series, options, expected):
    found = {
        each["period"]: (read(each["image"]).max(), read(each["count"]).max())
        for each in run(series, mask="none", rule="mean", **options)["products"]
    }
    assert found == {
        label: (round(np.mean([24 * 2**n for n in own])), len(own))
        for label, own in expected.items()
    }


@pytest.mark.parametrize(
    ("options", "message"),
    [
        ({"season": "01..03,03..04"}, "overlap"),
        ({"season": "06-31..07-01"}, "cannot be read"),
        ({"season": "../a=01..02"}, "cannot be read"),
        ({"season": "07..08"}, "--season removed all 8"),
        ({"period": "week"}, "not a period"),
    ],
)
def test_a_bad_period_is_named(run, series, options, message):
    with pytest.raises(InputError, match=message):
        run(series, mask="none", **options)


def test_months_are_stacked_and_animated_and_empty_ones_reported(run, series):
    result = run(series, mask="none", period="month", end="2020-04", stack=True, rule="max")
    assert result["empty_periods"] == ["2020-03"]
    assert "No scene falls in 2020-03." in result["warnings"]
    (both,) = result["series"]
    with rasterio.open(both["image"]) as stack:
        assert stack.descriptions == ("2019-12_red", "2020-01_red", "2020-02_red", "2020-04_red")
        assert stack.read()[:, 0, 0].tolist() == [48, 384, 768, 1536]
    assert Image.open(both["animation"]).n_frames == 4


@pytest.mark.parametrize(
    ("fill", "value", "day"),
    [("none", NODATA, 0), ("nearest", 700, 20210703), ("least-cloudy", 4000, 20210620)],
)
def test_gaps_are_filled_only_on_request_and_are_flagged(run, tmp_path, fill, value, day):
    cloud = np.indices((32, 32))[1] < 10
    for when, clear, cloudy in (
        ("05-20", 600, None),
        ("06-10", 500, 8000),
        ("06-20", 500, 4000),
        ("07-01", 650, 9000),
        ("07-03", 700, None),
    ):
        layers = [np.where(cloud, cloudy or clear, clear), np.where(cloud & bool(cloudy), 9, 4)]
        write_raster(
            tmp_path / f"in/L2A_2021-{when}.tif", np.array(layers, "uint16"), ["B2", "SCL"]
        )
    result = run(
        tmp_path / "in",
        mask="scl",
        start="2021-06",
        end="2021-06",
        fill=fill,
        rule="first,median",
        chunk=20,
    )
    for product in result["products"]:
        assert_array_equal(read(product["image"])[0], np.where(cloud, value, 500))
    assert_array_equal(read(result.product["provenance"])[0], np.where(cloud, day, 20210610))
    assert_array_equal(result.count, 2 * ~cloud)
    if fill != "none":
        assert_array_equal(
            read(result.product["flags"])[0], cloud * (1 if fill == "nearest" else 2)
        )
        assert result["assessment"]["filled"] == cloud.mean()


def test_a_large_image_is_tiled_and_its_catalogue_opens_anywhere(run, bolzano):
    odc_stac = pytest.importorskip("odc.stac")
    result = run(bolzano, mask="scl", file_size=300, chunk=150, rule="median,latest")
    expected = reduced(np.nanmedian, bolzano_stack(bolzano))
    assert result.product["image"].endswith(".vrt")
    assert_array_equal(result.image, expected)
    items = [
        each
        for each in pystac.Catalog.from_file(result["catalog"]).get_items()
        if each.id.startswith("median")
    ]
    for item in items:
        item.make_asset_hrefs_absolute()
    cube = odc_stac.load(items, bands=["red", "nir"], groupby="solar_day")
    assert len(items) == 4
    assert_array_equal(cube.to_array().values[:, 0], expected[[0, 3]])
    with pytest.raises(InputError, match="holds latest, median"):
        run(result["catalog"], mask="none")
    assert_array_equal(run(result["catalog"], mask="none", collection="median").image, expected)


def test_items_are_valid_stac(run, series):
    jsonschema, referencing = pytest.importorskip("jsonschema"), pytest.importorskip("referencing")
    from pystac.validation.local_validator import get_local_schema_cache

    schemas = get_local_schema_cache()
    registry = referencing.Registry().with_contents(schemas.items())
    result = run(series, mask="none", rule="first", dtype="float32")
    for kind, path in (("item", result.product["items"][0]), ("catalog", result["catalog"])):
        (schema,) = (schema for url, schema in schemas.items() if url.endswith(f"/{kind}.json"))
        document = json.loads(Path(path).read_text()) | {"stac_version": pystac.get_stac_version()}
        jsonschema.Draft7Validator(schema, registry=registry).validate(document)


def test_monthly_indices_can_be_the_source_of_a_year(run, tmp_path):
    for month, nir in ((1, 500), (2, 1500), (3, 4500)):
        write_raster(
            tmp_path / f"in/{date(2021, month, 5)}.tif", [flat(500), flat(nir)], ["red", "nir"]
        )
    months = run(tmp_path / "in", mask="none", bands="ndvi", period="month", dtype="float32")
    year = run(months["catalog"], mask="none", rule="min")
    assert (year.values(), year.count.min()) == ({(0,)}, 3)


@pytest.mark.parametrize("dtype", ["int16", "float32"])
def test_a_stack_keeps_kelvins(run, tmp_path, dtype):
    for month in (6, 7):
        path = tmp_path / f"in/2021-0{month}-01.tif"
        write_raster(path, flat(300.5, dtype="float32"), ["bt31"])
    options = {"sensor": "modis-l1b", "bands": "bt31", "mask": "none", "dtype": dtype}
    result = run(tmp_path / "in", period="month", stack=True, **options)
    with rasterio.open(result["series"][0]["image"]) as stack:
        assert stack.read()[:, 0, 0] * stack.scales == pytest.approx([300.5, 300.5])
