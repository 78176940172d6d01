"""``load``, ``open`` and ``to_xarray``, against the files and the scenes as rasterio reads them."""

import copy
import json
import os
import pickle
import shutil
import subprocess
import sys

import numpy as np
import odc.geo.xr  # noqa: F401
import pytest
import rasterio
import rioxarray  # noqa: F401
import xarray
import yaml
from numpy.testing import assert_allclose, assert_array_equal

import cloudfree
from cloudfree import CloudfreeError, InputError
from cloudfree.ui.api import outputs
from tests.support import scenes
from tests.support.results import bolzano_stack, dated, physical, read

pytestmark = pytest.mark.filterwarnings("ignore:All-NaN")


@pytest.fixture
def composite(corner, tmp_path):
    own = {"source": corner, "mask": "scl", "store": tmp_path / "store", "out": tmp_path / "out"}
    return lambda **options: cloudfree.composite(**own | options, track=False)


def assert_on_grid(dataset, path):
    with rasterio.open(path) as raster:
        for each in (dataset, dataset[next(iter(dataset))].mean("time") * 2):
            assert each.rio.crs == raster.crs
            assert each.odc.crs == raster.crs.to_wkt()
            assert each.rio.transform().almost_equals(raster.transform)
            assert each.odc.geobox.transform.almost_equals(raster.transform)


def test_load_gives_the_clear_observations(load, corner):
    found = load(corner, mask="scl", chunk=40)
    assert list(found) == ["red", "green", "blue", "nir"]
    assert found.red.dims == ("time", "y", "x")
    assert found.red.chunks[1:] == ((40, 40, 16), (40, 40, 16))
    assert found.time.dt.strftime("%F").values.tolist() == list(dated(corner))
    expected = (bolzano_stack(corner) / 10_000).astype("float32")
    assert_array_equal(pickle.loads(pickle.dumps(found)).to_array().values.swapaxes(0, 1), expected)
    assert_on_grid(found, next(corner.glob("*.tif")))


@pytest.mark.parametrize(
    "job",
    [
        {"mask": "auto", "period": "10d", "start": "2022-06-06", "buffer": 30, "chunk": 48},
        {"bands": "red,ndvi,x=nir/green", "crs": "EPSG:4326", "resampling": "bilinear"},
    ],
)
def test_the_median_of_load_is_the_composite(composite, load, corner, job):
    made = composite(**job).to_xarray()
    medians = load(corner, **{"mask": "scl"} | job).groupby("period").median().compute()
    assert list(medians) == list(made)
    assert_allclose(medians.to_array(), made.to_array(), atol=0.51e-4, rtol=1e-6)


def test_load_keeps_one_observation_a_day_if_the_job_does(load, tmp_path):
    for time, red, scl in (("09", 100, scenes.flat(4)), ("12", 300, np.tri(64) * 4)):
        layers = {"red": scenes.flat(red), "scl": scl.astype("uint8")}
        scenes.write_item(tmp_path / "in", f"2021-06-01T{time}:00:00Z", layers, time)
    red = load(scenes.write_catalog(tmp_path / "in"), mask="scl", bands="red", one_a_day=True).red
    assert_allclose(red.median("time"), 0.01 + 0.02 * np.tri(64), rtol=1e-6)


def test_load_is_lazy_and_shares_the_store(run, load, web):
    reds = np.stack([scenes.noise(day, (2048, 2048)) for day in (1, 2)])
    for day, red in enumerate(reds, start=1):
        layers = {"red": red, "scl": scenes.flat(4, (1024, 1024), "uint8")}
        tiled = {"blockxsize": 256, "blockysize": 256, "overviews": [2, 4, 8]}
        scenes.write_item(web.root, f"2021-06-0{day}", layers, **tiled)
    scenes.write_catalog(web.root)
    source, job = f"{web.url}/catalog.json", {"mask": "scl", "bands": "red", "chunk": 512}

    def fetched():
        log, web.log[:] = web.fetched(), []
        return sum(each.range[1] - each.range[0] for each in log if "red.tif" in each.path)

    red = load(source, **job).red
    at_first = fetched()
    assert_allclose(red[:, 1900, 100], reds[:, 1900, 100] / 1e4, rtol=1e-6)
    pixel = fetched()
    red.compute()
    assert 0 < 4 * pixel < fetched() > at_first
    assert run(source, **job)["download_bytes"] == 0


def test_load_needs_no_server_and_the_package_imports_nothing_heavy(corner, tmp_path):
    code = f"""
import sys
from cloudfree import *
import cloudfree
assert open is __builtins__.open and {{'composite', 'open', 'load'}} <= set(dir(cloudfree))
assert not {{'numpy', 'xarray', 'dask', 'prefect', 'spyndex'}} & set(sys.modules)
print(float(load(source={str(corner)!r}, mask='scl').red.mean()))
assert 'prefect' not in sys.modules
"""
    env = os.environ | {
        "PREFECT_API_URL": "http://127.0.0.1:9/api",
        "CLOUDFREE_HOME": str(tmp_path),
    }
    said = subprocess.check_output([sys.executable, "-c", code], env=env)
    assert_allclose(float(said), np.nanmean(bolzano_stack(corner)[:, 0]) / 1e4, rtol=1e-5)


def test_a_scene_that_fails_under_load_is_named(load, tmp_path):
    catalog, _ = scenes.write_series(tmp_path / "in", days=2)
    found = load(catalog, mask="scl", bands="red")
    next((tmp_path / "in").glob("*0602*/red.tif")).unlink()
    with pytest.raises(CloudfreeError, match=r"exclude=\['S2A_32TPS_20210602_0_L2A'\]"):
        found.compute()


def test_the_result_is_still_a_dict(composite, tmp_path):
    made = composite()
    saved = json.loads((tmp_path / "out/summary.json").read_text())
    assert isinstance(made, dict)
    assert made == saved == json.loads(json.dumps(made)) == yaml.safe_load(yaml.safe_dump(made))
    for other in (
        pickle.loads(pickle.dumps(made)),
        copy.deepcopy(made),
        cloudfree.open(tmp_path / "out"),
    ):
        assert other == made
        assert other.to_xarray().identical(made.to_xarray())


def test_to_xarray_has_the_files_values_and_the_layers_asked_for(composite, tmp_path):
    made = composite(period="4d", rule="greenest,geomedian", fill="estimate", bands="red,nir,ndvi")
    own = [each for each in made["products"] if each["rule"] == "greenest"]
    assert list(made.to_xarray()) == ["red", "nir", "ndvi"]
    found = made.to_xarray(layers=["count", "flags", "error", "days", "provenance"])
    assert found.red.chunks is None
    assert found.time.dt.strftime("%F").values.tolist() == [each["period"][:10] for each in own]
    assert_on_grid(found, own[0]["image"])
    names = json.loads(found.scene.attrs["scenes"])
    for place, product in enumerate(own):
        one = found.isel(time=place)
        assert_allclose(
            one[["red", "nir", "ndvi"]].to_array(), physical(product["image"]), rtol=1e-6
        )
        assert_allclose(one.ndvi_error, physical(product["error"])[2], rtol=1e-6)
        for kind in ("count", "flags", "days"):
            assert_array_equal(one[kind], read(product[kind])[0])
        days, numbers = read(product["provenance"])
        assert_array_equal(
            (one.date.dt.year * 10_000 + one.date.dt.month * 100 + one.date.dt.day).fillna(0), days
        )
        for number in set(numbers.ravel().tolist()) - {0}:
            (ours,) = np.unique(one.scene.values[numbers == number])
            assert names[str(ours)] == product["sources"][str(number)]
    assert {"emad", "smad", "bcmad"} < set(made.to_xarray("geomedian", layers="deviations"))
    found.to_netcdf(tmp_path / "all.nc")
    with xarray.open_dataset(tmp_path / "all.nc", decode_coords="all") as again:
        assert again.rio.crs == found.rio.crs
    for wrong, message in (
        ({"layers": "deviations"}, "comes with the rule geomedian"),
        ({"layers": "counts"}, "Did you mean"),
        ({"rule": "mean"}, "Choose from: greenest"),
    ):
        with pytest.raises(InputError, match=message):
            made.to_xarray(**wrong)


def test_a_large_run_on_s3_opens_lazily_from_its_parts(composite, s3, monkeypatch):
    monkeypatch.setattr(outputs, "_EAGER_BYTES", 1000)
    monkeypatch.setattr(outputs, "_SIDE", 50)
    expected = physical(composite()["products"][0]["image"])
    composite(out=f"{s3}/out", file_size=64, dtype="float32", nodata=-1)
    opened = cloudfree.open(f"{s3}/out/")
    found = opened.to_xarray(layers="count")
    assert found.red.chunks == ((1,), (50, 46), (50, 46))
    assert_allclose(found.drop_vars("count").to_array()[:, 0], expected, rtol=1e-6)
    assert "data:image" in opened._repr_html_()


def test_a_moved_run_opens_and_a_replaced_one_is_refused(composite, tmp_path, monkeypatch):
    monkeypatch.setattr(outputs, "_EAGER_BYTES", 1000)
    first = composite()
    lazy, expected = first.to_xarray(), physical(first["products"][0]["image"])
    shutil.copytree(tmp_path / "out", tmp_path / "copy")
    composite(mask="none")
    for stale in (first.to_xarray, first.plot, lazy.compute):
        with pytest.raises(InputError, match=r"later run has replaced|has changed since"):
            stale()
    assert "There is no picture" in first._repr_html_()
    moved = cloudfree.open(tmp_path / "copy/summary.json")
    assert moved["report"] == str(tmp_path / "copy/report.html")
    assert_allclose(moved.to_xarray().to_array()[:, 0], expected, rtol=1e-6)
    (tmp_path / "copy/summary.json").write_text("[]")
    for path, message in (
        ("copy", "is not a summary"),
        ("none", "no finished run"),
        ("out/report.html", "is a file"),
    ):
        with pytest.raises(InputError, match=message):
            cloudfree.open(tmp_path / path)


def test_classes_open_too(corner, tmp_path):
    own = {"source": corner, "mask": "scl", "store": tmp_path / "store"}
    made = cloudfree.classify(**own, out=tmp_path / "c", track=False)
    found = cloudfree.open(tmp_path / "c").to_xarray()
    assert_array_equal(found.classes, [read(each["image"])[0] for each in made["classes"]])
    assert "data:image" in made._repr_html_()
    searched = cloudfree.search(**own)
    assert "12 scenes in 12 passes" in searched._repr_html_()
    with pytest.raises(InputError, match="made no image"):
        searched.to_xarray()


def test_plot_and_the_notebook_view(composite, browser, tmp_path):
    from matplotlib.figure import Figure
    from PIL import Image

    made = composite(period="4d", out=tmp_path / "<b id=bold>.tif")
    product = made["products"][0]
    axes = Figure().subplots()
    one = made.plot(period=product["period"], ax=axes)
    with rasterio.open(product["image"]) as raster:
        assert axes.images[0].get_extent() == [raster.bounds[at] for at in (0, 2, 1, 3)]
    shown = np.array(one.crop((0, 20, 512, 532)).resize((96, 96), Image.Resampling.NEAREST))
    seen = read(product["count"])[0] > 0
    assert_array_equal(shown[seen], np.array(Image.open(product["quicklook"]))[seen, :3])

    def look(page):
        page.set_content(made._repr_html_())
        width = page.locator("img").evaluate("image => image.naturalWidth")
        return page.locator("strong").first.inner_text(), width, page.locator("#bold").count()

    assert browser(look) == (made["assessment"]["verdict"], made.plot().width, 0)
