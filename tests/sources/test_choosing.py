"""Lists of files and items, regions from Python, ``--exclude`` and ``--query``."""

import json
from datetime import date
from pathlib import Path

import geopandas
import numpy as np
import pystac
import pytest
import shapely
import xarray

import cloudfree
from cloudfree import InputError, Job
from cloudfree.io.store import Store
from cloudfree.jobs.files import build_job
from cloudfree.sources import Query, find_scenes
from tests.support import scenes
from tests.support.scenes import CORNER, UTM, flat, write_catalog, write_item, write_raster


@pytest.fixture
def catalog(tmp_path):
    for day in range(1, 6):
        properties = {
            "eo:cloud_cover": 8 * day,
            "s2:mgrs_tile": "32TPS",
            "instruments": ["msi", f"camera{day}"],
            "created": f"2022-01-0{day}T12:00:00Z",
        } | ({"platform": "sentinel-2b"} if day % 2 == 0 else {})
        write_item(
            tmp_path / "in", f"2021-06-0{day}", {"red": flat(100 * day)}, f"s{day}", properties
        )
    return write_catalog(tmp_path / "in")


@pytest.fixture
def found(tmp_path):
    """The days of the passes that a search finds, and the search."""

    def search(source, **options):
        summary = cloudfree.search(source=source, mask="none", store=tmp_path / "store", **options)
        return [int(each["date"][-2:]) for each in summary["passes"]], summary

    return search


def test_a_list_of_band_files_is_read_as_a_glob_is(run, tmp_path):
    for day in (1, 2, 3):
        for band in ("B04", "B08"):
            write_raster(tmp_path / f"in/2021-06-0{day}/{band}.tif", flat(100 * day**2))
    files = (path for path in (tmp_path / "in").glob("*/*.tif") if "06-02" not in str(path))
    made = run(files, mask="none", bands="red,nir", sensor="sentinel2-l2a")
    assert made.values() == {(500, 500)}
    assert len(made["job"]["source"]) == 4


def test_items_from_the_users_own_search(run, found, catalog, web):
    items = sorted(pystac.read_file(catalog).get_items(), key=lambda item: item.id)
    assert run(items[1:4], mask="none").values() == {(300,)}
    assert items[1].assets["red"].href == "./red.tif"
    paths = [item.get_self_href() for item in items]
    for source in (
        pystac.ItemCollection(items[:2]),
        iter(items[:2]),
        paths[:2],
        [items[0], paths[1]],
    ):
        assert found(source)[0] == [1, 2]
    assert found(items[2])[0] == found([items[2].to_dict()])[0] == [3]
    remote, _ = scenes.write_series(web.root, days=2)
    served = pystac.read_file(remote)
    assert found(served)[0] == [1, 2]
    for nothing in ([], pystac.ItemCollection([]), iter([])):
        with pytest.raises(InputError, match="empty"):
            found(nothing)


def test_a_signed_item_is_saved_unsigned_and_signed_again_by_us(data, tmp_path):
    path = next(
        each
        for each in sorted((data / "stac/planetary-computer").rglob("*.json"))
        if '"B04"' in each.read_text() and '"Feature"' in each.read_text()
    )
    document = json.loads(path.read_text())
    item = document.get("features", [document])[0]
    for asset in item["assets"].values():
        asset["href"] += "?se=2020-01-01&sp=rl&sig=SECRET" * ("blob.core" in asset["href"])
    job = build_job(Job, None, {"source": [item]})
    saved = Path(job.source)
    assert "SECRET" not in saved.read_text()
    assert saved.stat().st_mode & 0o077 == 0
    blank = dict.fromkeys(
        ("sensor", "start", "end", "region", "resolution", "date_order", "check_size")
    )
    own = {"sensor_name": "", "collections": (), "region_flag": "", "band_order": (), "out": ""}
    (scene,) = find_scenes(Query(job.sources, Store(str(tmp_path)), **blank, **own)).scenes
    assert scene.assets["red"].access == "planetary-computer"


def test_a_region_from_python_keeps_its_crs(load, catalog):
    box = shapely.box(CORNER[0] + 100, CORNER[1] - 400, CORNER[0] + 300, CORNER[1] - 100)
    frame = geopandas.GeoDataFrame({"owner": ["private"]}, geometry=[box], crs=UTM)
    in_degrees = frame.to_crs(4326)
    for region in (
        frame,
        frame.geometry,
        in_degrees,
        in_degrees.geometry[0],
        in_degrees.iloc[0],
        list(in_degrees.geometry),
        frame.to_crs(3857),
    ):
        red = load(catalog, region=region, mask="none", bands="red").red
        assert red.shape == (5, 30, 20)
        assert (red.x[0], red.y[0], red.count()) == (CORNER[0] + 105, CORNER[1] - 105, 3000)
    assert "private" not in Job(region=frame).region
    with pytest.raises(InputError, match="has no CRS"):
        load(catalog, region=geopandas.GeoSeries([box]))
    with pytest.raises(InputError, match="not longitude and latitude"):
        load(catalog, region=box)


def test_a_region_too_large_for_prefect_still_runs(run_tracked, catalog):
    circle = shapely.Point(CORNER[0] + 320, CORNER[1] - 320).buffer(200, quad_segs=5000)
    made = run_tracked(catalog, mask="none", region=geopandas.GeoSeries([circle], crs=UTM))
    assert abs((made.count > 0).sum() - np.pi * 20**2) < 15
    with pytest.raises(InputError, match="most of that is its source"):
        run_tracked([f"{catalog.parent}/{'x' * 100}{n}.tif" for n in range(5000)])


@pytest.mark.parametrize(
    ("exclude", "days"),
    [
        ("2021-06-02", [1, 3, 4, 5]),
        ("2021-06-02..2021-06-04, S5", [1]),
        ([date(2021, 6, 1), np.datetime64("2021-06-02T10:20:00"), "3 June 2021"], [4, 5]),
        ("s[12]", [3, 4, 5]),
        ("June 3, 2021, ../in/s4/red.tif", [1, 2, 5]),
        (xarray.DataArray(np.datetime64("2021-06-05T10:20:00", "ns")), [1, 2, 3, 4]),
    ],
)
def test_exclude(found, catalog, exclude, days):
    left, summary = found(catalog, exclude=exclude, strict=True)
    assert left == days
    assert ["--exclude" in each["reason"] for each in summary["scenes"]["skipped"]] == [True] * (
        5 - len(days)
    )


def test_an_excluded_scene_is_no_history_and_no_fault(found, planned, corner, catalog):
    job = {"mask": "auto", "start": "2022-06-15"}
    first = planned(corner, **job).plan.history.passes[0]
    assert first not in planned(corner, **job, exclude=first.scenes[0].id).plan.history.passes
    (catalog.parent / "s2/red.tif").write_bytes(b"damaged")
    assert found(catalog, exclude="s2", strict=True)[0] == [1, 3, 4, 5]
    assert "--exclude s9 matches no scene" in found(catalog, exclude="s2,s9")[1]["warnings"][0]


@pytest.mark.parametrize(
    ("query", "days"),
    [
        ("eo:cloud_cover<20", [1, 2]),
        (["eo:cloud_cover >= 16", "platform=Sentinel-2B"], [2, 4]),
        ("platform!=sentinel-2b,s2:mgrs_tile==32TPS", [1, 3, 5]),
        ("id=s1|s5", [1, 5]),
        ("instruments=camera3", [3]),
        ("created<=2022-01-02", [1, 2]),
        ("created<=2022-01,datetime=2021", [1, 2, 3, 4, 5]),
        ({"eo:cloud_cover": {"gt": 8, "lte": 24}}, [2, 3]),
        ('{"eo:cloud_cover": {"in": [8, 40]}, "platform": "sentinel-2a"}', [1, 5]),
    ],
)
def test_query(found, catalog, query, days):
    assert found(catalog, query=query)[0] == days


@pytest.mark.parametrize(
    ("options", "message"),
    [
        ({"exclude": "2021"}, "--exclude removed all 5"),
        ({"exclude": "2021-06-31"}, "is not a date"),
        ({"exclude": "02/06/2021"}, "day-month or month-day"),
        ({"exclude": "2021-06-04..2021-06-02"}, "ends before"),
        ({"query": "eo:cloud_cover<2"}, "removed all 5, which have"),
        ({"query": "eo:cloudcover<20"}, "Did you mean eo:cloud_cover"),
        ({"query": "eo:cloud_cover<20%"}, "is a number"),
        ({"query": "eo:cloud_cover"}, "is not a condition"),
        ({"query": "platform!=a and id=b"}, "is not a condition"),
        ({"like": np.ones((2, 2))}, "--like: .*"),
        ({"query": {"eo:cloud_cover": {"under": 2}}}, "is not a test"),
    ],
)
def test_a_wrong_choice_is_explained(found, catalog, options, message):
    with pytest.raises(InputError, match=message):
        found(catalog, **options)


def test_a_query_chooses_among_a_list_of_item_files(found, catalog):
    assert found(sorted(catalog.parent.glob("*/item.json")), query="eo:cloud_cover>30")[0] == [4, 5]


def test_a_query_needs_stac(found, corner):
    with pytest.raises(InputError, match="is no catalogue"):
        found(corner, query="platform=a")
