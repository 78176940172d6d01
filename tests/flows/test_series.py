"""Gap-free series: ``--fill estimate`` and ``--rule smooth``, through the whole flow."""

import json
import shutil
from pathlib import Path

import numpy as np
import pytest
import rasterio
from numpy.testing import assert_allclose, assert_array_equal

from benchmarks import quality
from cloudfree.errors import InputError
from cloudfree.steps import series
from tests.support.results import NODATA, read
from tests.support.scenes import CORNER, write_catalog, write_item

SIDE = 96
ROWS, COLS = np.indices((SIDE, SIDE))
DISC = np.kron(np.hypot(*np.indices((48, 48)) - 24) < 14, np.ones((2, 2), bool))
CLEAR, OVERCAST = np.zeros_like(DISC), np.ones_like(DISC)
FIELDS = np.kron(np.random.default_rng(0).integers(3, size=(12, 12)), np.ones((8, 8), int))
JUNE = {"start": "2021-06", "end": "2021-06", "mask": "scl", "bands": "red,nir"}
LAYERS = ("image", "count", "flags", "error", "days", "provenance")


def ground(day):
    """(red, NIR): three crops that green at their own rates."""
    since = (np.datetime64(day) - np.datetime64("2021-06-01")).astype(float)
    return np.array([900 + 200 * FIELDS - since * FIELDS, 2500 + 600 * FIELDS + 3 * since * FIELDS])


def write_passes(folder, clouds, changed=None, **profile):
    """``clouds`` has a mask for each day, and ``changed`` an addition for some. Noise is 40 DN."""
    for day, cloud in clouds.items():
        values = ground(day) + (changed or {}).get(day, 0)
        values += np.random.default_rng(int(day.replace("-", ""))).normal(0, 40, values.shape)
        red, nir = np.where(cloud, 7000, values).astype("uint16")
        scl = np.where(cloud[::2, ::2], 9, 4).astype("uint8")
        write_item(folder, day, {"red": red, "nir": nir, "scl": scl}, **profile)
    return write_catalog(folder)


def every(step, first="2021-04-05", last="2021-08-28"):
    return np.arange(first, last, step, dtype="datetime64[D]").astype(str).tolist()


def patchy(days):
    random = np.random.default_rng(1)
    return {day: np.kron(random.random((4, 4)) < 0.6, np.ones((24, 24), bool)) for day in days}


def assert_same_layers(one, other):
    for product, same in zip(one["products"], other["products"], strict=True):
        for layer in set(LAYERS) & set(product):
            assert_array_equal(
                read(same[layer]), read(product[layer]), f"{product['period']} {layer}"
            )


@pytest.fixture
def june(tmp_path):
    """June's one pass has a cloud, and in it one crop is flooded, which no other pass shows."""
    flood = np.array([-500, -2000])[:, None, None] * (FIELDS == 1)
    clouds = dict.fromkeys([day for day in every(10) if "-06-" not in day], CLEAR)
    source = write_passes(tmp_path / "in", clouds | {"2021-06-15": DISC}, {"2021-06-15": flood})
    return source, ground("2021-06-15") + flood


def test_a_gap_follows_the_seen_pixels_which_keep_their_values(run, june):
    source, truth = june
    plain, result = run(source, **JUNE), run(source, fill="estimate", **JUNE)
    flags, error, days = (read(result.product[name]) for name in ("flags", "error", "days"))
    assert_array_equal(result.image[:, ~DISC], plain.image[:, ~DISC])
    assert_array_equal(result.count, plain.count)
    assert np.sqrt(((result.image - truth)[:, DISC] ** 2).mean()) < 50
    assert_array_equal(flags[0], 4 * DISC)
    assert_array_equal(days[0], 19 * DISC)  # from the middle of June to 4 July
    assert_array_equal(error > 0, [DISC, DISC])
    with rasterio.open(result.product["error"]) as layer:
        assert (layer.descriptions, layer.scales) == (("red", "nir"), (1e-4, 1e-4))
        assert (layer.dtypes[0], layer.nodata) == ("int16", NODATA)
    assert {"error", "days"} < set(
        json.loads(Path(result.product["items"][0]).read_text())["assets"]
    )

    figures = result["assessment"]
    assert figures["estimated"] == figures["filled"] == figures["gaps"] == DISC.mean()
    assert figures["coverage"] == plain["assessment"]["coverage"]
    assert 0.003 < figures["estimates"]["rmse"] < 0.008  # the noise alone is 0.004
    assert plain["assessment"]["estimates"] is None and "error" not in plain.product


@pytest.mark.parametrize("noise", [1, 5])
@pytest.mark.parametrize("method", [{"rule": "smooth"}, {"fill": "estimate"}])
def test_two_thirds_of_the_errors_lie_within_the_stated_error(run, tmp_path, method, noise):
    random, days = np.random.default_rng(2), every(5)
    more = {day: random.normal(0, 40 * (noise - 1), (2, SIDE, SIDE)) for day in days}
    whole = write_passes(tmp_path / "whole", dict.fromkeys(days, CLEAR), more)
    holed = write_passes(tmp_path / "in", dict.fromkeys(days, CLEAR) | {"2021-06-14": DISC}, more)
    day = JUNE | {"start": "2021-06-14", "end": "2021-06-14"}
    result = run(holed, **day, **method)
    missed = abs(result.image - run(whole, **day).image)[:, DISC]
    assert 0.6 < (missed <= read(result.product["error"])[:, DISC]).mean() < 0.76
    assert_allclose(
        result["assessment"]["estimates"]["rmse"], np.sqrt((missed**2.0).mean()) / 1e4, rtol=0.2
    )


@pytest.mark.parametrize(("target", "day"), [(None, "2021-06-15"), ("2019-06-03", "2021-06-03")])
def test_smooth_gives_the_middle_or_the_target_date(run, tmp_path, target, day):
    harvest = {
        each: np.array([700, -1200])[:, None, None] for each in every(5) if each > "2021-06-08"
    }
    source = write_passes(tmp_path / "in", dict.fromkeys(every(5), CLEAR), harvest)
    result = run(source, rule="smooth", target_date=target, **JUNE)
    truth = ground(day) + (0 if target else harvest["2021-06-09"])
    assert abs((result.image - truth).mean(axis=(1, 2))).max() < 15
    assert not read(result.product["flags"]).any()
    assert (read(result.product["days"]) == (1 if target else 2)).all()


@pytest.mark.parametrize(
    "method",
    [
        {"rule": "smooth"},
        {"rule": "smooth", "index": "composite", "dtype": "float32"},
        {"rule": "geomedian", "fill": "estimate"},
        {"rule": "greenest", "fill": "estimate"},
    ],
)
def test_an_index_is_estimated_and_has_an_error(run, tmp_path, method):
    clouds = dict.fromkeys(every(15), CLEAR) | dict.fromkeys(["2021-06-04", "2021-06-19"], DISC)
    result = run(write_passes(tmp_path / "in", clouds), **JUNE | {"bands": "ndvi"} | method)
    red, nir = ground("2021-06-15")
    scale = 1 if "dtype" in method else 1e-4
    missed = abs(scale * result.image[0] - (nir - red) / (nir + red))[DISC]
    assert missed.mean() < 0.02
    assert 0.005 < np.median(scale * read(result.product["error"])[0, DISC]) < 0.04


@pytest.mark.parametrize(
    ("method", "flag"),
    [
        ({"fill": "estimate"}, 4),
        ({"rule": "smooth"}, 4),
        ({"fill": "nearest"}, 1),
        ({"fill": "least-cloudy"}, 0),
    ],
)
@pytest.mark.parametrize("alone", [False, True])
def test_a_period_with_no_pass_gets_its_image(run, tmp_path, method, flag, alone):
    source = write_passes(
        tmp_path / "in", dict.fromkeys([day for day in every(10) if "-06-" not in day], CLEAR)
    )
    months = (
        {} if alone else {"start": "2021-05", "end": "2021-07", "period": "month", "stack": True}
    )
    if alone and not flag:
        with pytest.raises(InputError, match="No scene was found"):
            run(source, **JUNE | method)
        return
    result = run(source, **JUNE | months | method)
    product = result["products"][0 if alone else 1]
    assert len(result["products"]) == (1 if alone else 3) and len(result["empty_periods"]) == 1
    assert (read(product["flags"]) == flag).all() and not read(product["count"]).any()
    truth = ground("2021-06-15") if flag else NODATA
    assert abs(read(product["image"]) - truth).mean() < (35 if flag == 4 else 70)
    assert product["assessment"]["verdict"] != "good"
    assert product["assessment"]["uncovered"] == 0


@pytest.mark.parametrize("method", [{"rule": "smooth"}, {"fill": "estimate"}])
def test_with_no_observation_in_reach_a_pixel_stays_nodata(run, tmp_path, method):
    clouds = {"2021-05-11": CLEAR, "2021-06-15": DISC, "2021-07-20": DISC & (COLS < 48)}
    source, empty = write_passes(tmp_path / "in", clouds), DISC & (COLS < 48)
    result = run(source, fill_days=20, **JUNE | method)
    for layer, nodata in (("image", NODATA), ("error", NODATA), ("days", 65535)):
        assert_array_equal(read(result.product[layer])[0] == nodata, empty)
    assert_array_equal(read(result.product["flags"])[0], 4 * (DISC & ~empty))
    assert any("within 20 days" in line for line in result["assessment"]["advice"])
    assert (run(source, fill_days=21, **JUNE | method).image != NODATA).all()


def test_estimates_that_cannot_be_measured_say_so(run, tmp_path):
    source = write_passes(tmp_path / "in", {"2021-05-25": CLEAR, "2021-06-15": OVERCAST})
    figures = run(source, fill="estimate", **JUNE)["assessment"]
    assert (figures["estimated"], figures["estimates"]["rmse"]) == (1, None)
    assert figures["verdict"] in ("poor", "unknown")
    assert any("not calibrated" in line for line in figures["advice"])


@pytest.mark.parametrize("method", [{"rule": "smooth"}, {"fill": "estimate"}])
def test_estimates_make_a_verdict_fair_at_best_and_only_between_observations(run, tmp_path, method):
    def verdict(clouds, **options):
        folder = tmp_path / str(len(list(tmp_path.iterdir())))
        return run(write_passes(folder, clouds), **JUNE | options)["assessment"]["verdict"]

    clear, own = dict.fromkeys(every(5), CLEAR), [day for day in every(5) if "-06-" in day]
    assert verdict(clear, **method) == "good"
    assert verdict(clear | dict.fromkeys(own, DISC), **method) == "fair"
    unseen = clear | dict.fromkeys(own, OVERCAST)
    assert (verdict(unseen), verdict(unseen, **method)) == ("poor", "fair")
    assert verdict({day: unseen[day] for day in unseen if day < "2021-07"}, **method) == "poor"


SUMMER = {
    "start": "2021-05",
    "end": "2021-07",
    "period": "month",
    "mask": "scl",
    "fill": "estimate",
}


@pytest.fixture
def summer(tmp_path):
    """Patchy clouds, a day of two passes, and a pass whose second scene lies to the east."""
    write_passes(tmp_path / "in", patchy(every(9)))
    red, nir = ground("2021-06-07").astype("uint16")
    layers = {"red": red, "nir": nir, "scl": np.full((48, 48), 4, "uint8")}
    write_item(
        tmp_path / "in", "2021-06-07", layers, "S2A_east", corner=(CORNER[0] + 800, CORNER[1])
    )
    write_item(
        tmp_path / "in",
        "2021-05-11T13:00:00Z",
        layers | {"scl": 4 + 5 * np.triu(layers["scl"] // 4)},
        "S2A_later",
    )
    return write_catalog(tmp_path / "in")


@pytest.mark.parametrize(
    "options",
    [
        {"rule": "smooth,greenest", "buffer": 20, "one_a_day": True},
        {"rule": "first", "bands": "red,ndvi", "bbox": (10.3155, 46.939, 10.33, 46.9445)},
        {"rule": "smooth", "mask": "auto", "fill": "none"},
    ],
)
def test_every_layer_is_the_same_at_any_chunk_and_from_a_file(
    run, summer, tmp_path, monkeypatch, filed, options
):
    whole = run(summer, **SUMMER | options)
    assert whole["assessment"]["estimated"] > 0.01 and not filed
    monkeypatch.setattr(series, "held_bytes", lambda passes, planes: 2000)
    parted = run(summer, store=tmp_path / "other", chunk=41, **SUMMER | options)
    assert filed
    assert_same_layers(whole, parted)
    assert parted["assessment"] == whole["assessment"]
    assert parted["scenes"] == whole["scenes"]


def test_dask_and_s3_give_the_same_layers(run, run_tracked, summer, s3):
    pytest.importorskip("prefect_dask")
    job = SUMMER | {"rule": "median,smooth"}
    assert_same_layers(
        run(summer, **job), run_tracked(summer, dask="local", store=s3, chunk=48, **job)
    )


def test_a_year_of_months_fetches_and_decodes_each_block_once(run, web, decoded):
    days = every(12, "2021-01-03", "2021-12-31")
    write_passes(web.root, patchy(days), blockxsize=128, blockysize=128)
    result = run(f"{web.url}/catalog.json", recipe="monthly-series", mask="scl", history=0)
    assert len(result["products"]) == 12
    assert (read(result["series"][0]["image"]) != NODATA).all()
    ranges = [(each.path, each.range) for each in web.log if each.range]
    assert len(ranges) == len(set(ranges))
    # The report's picture reads one pass again.
    assert sum(decoded.values()) == len(decoded) + 2 == 3 * len(days) + 2


def test_only_what_a_new_scene_reaches_is_made_again(run, tmp_path):
    job = SUMMER | {"fill_days": 20, "chunk": 48}
    source = write_passes(tmp_path / "in", patchy(every(9)))
    first, again = run(source, **job), run(source, **job)
    assert (first["chunks"], again["chunks"]) == (
        {"computed": 12, "cached": 0},
        {"computed": 0, "cached": 12},
    )
    write_passes(tmp_path / "in", {"2021-08-02": CLEAR})
    later = run(source, **job)
    assert later["chunks"] == {"computed": 4, "cached": 8}
    assert_same_layers(later, run(source, store=tmp_path / "fresh", **job))


@pytest.mark.parametrize("kind", ["estimates", "assessments", "composites"])
def test_what_the_store_has_lost_is_made_again(run, summer, tmp_path, kind):
    first = run(summer, chunk=96, **SUMMER)
    for each in {kind, "assessments"}:
        shutil.rmtree(tmp_path / "store" / each)
    assert_same_layers(first, run(summer, chunk=96, **SUMMER))


def test_a_scene_that_cannot_be_read_is_left_out_of_every_period(run, tmp_path):
    source, job = write_passes(tmp_path / "in", patchy(every(9))), SUMMER | {"chunk": 48}
    broken = next((tmp_path / "in").glob("*0616*"))
    with rasterio.open(broken / "red.tif") as raster:
        start = int(raster.get_tag_item("BLOCK_OFFSET_0_0", "TIFF", 1))
    whole = (broken / "red.tif").read_bytes()
    (broken / "red.tif").write_bytes(whole[:start] + bytes(len(whole) - start))
    result = run(source, **job)
    assert "red.tif" in result.skipped[broken.name]
    shutil.rmtree(broken)
    assert_same_layers(result, run(write_catalog(tmp_path / "in"), store=tmp_path / "fresh", **job))


@pytest.mark.parametrize(
    ("options", "message"),
    [
        (
            {"rule": "smooth", "period": "month", "target_date": "2021-06-03"},
            "does not fall in the period 2021-05",
        ),
        ({"fill": "estimate", "season": "summer=06-01..08-31", "end": "2022"}, "Add --period year"),
        ({"rule": "median,smooth", "compare": True}, "cannot be ranked"),
    ],
)
def test_a_job_with_no_one_day_to_fit_is_refused(run, june, options, message):
    with pytest.raises(InputError, match=message):
        run(june[0], mask="scl", start="2021-05", **options)


def test_the_report_keeps_seen_and_estimated_apart(run, browser, june):
    result = run(june[0], fill="estimate", **JUNE)

    def look(page):
        page.goto(Path(result["report"]).as_uri())
        return page.inner_text("#coverage"), page.inner_text("#estimated"), page.inner_text("body")

    seen, estimated, text = browser(look)
    assert (seen, estimated) == (f"{1 - DISC.mean():.1%}", f"{DISC.mean():.1%}")
    assert "Standard error" in text and "Days to the nearest" in text


@pytest.mark.extended
def test_a_disc_near_rome(italy):
    days = ["2018-07-20", "2018-08-24", "2018-10-08"]
    found = quality.hidden_days(italy, days, 100, fill="estimate", bands="B2,B3,B4,B8,B11,B12")
    assert found.rmse < 0.015
    assert 0.58 < found.within < 0.8


@pytest.mark.extended
def test_sixteen_day_periods_in_belgium(data):
    found = quality.short_periods(
        data / "quality/belgium_town", sensor="sentinel2-l2a", rule="smooth"
    )
    assert found.rmse < 0.029 and found.spoiled < 0.02 and found.needless_gaps == 0
    assert 0.58 < found.within < 0.8
    assert not {"good", "fair"} & set(found.bad)


def test_the_figures_describe_the_gaps_and_not_the_seen_pixels(run, tmp_path):
    def figures(folder, unseen):
        days = every(5, last="2021-08-10")
        clouds = {day: DISC if "-06-" in day or unseen(day) else CLEAR for day in days}
        return run(write_passes(tmp_path / folder, clouds), fill="estimate", **JUNE)["assessment"]

    near, far = figures("near", lambda day: False), figures("far", lambda day: day > "2021-04-25")
    assert (near["estimates"]["one_sided"], far["estimates"]["one_sided"]) == (0, 1)
    assert far["estimates"]["rmse"] > 1.5 * near["estimates"]["rmse"]
    assert any("only before or only after" in line for line in far["advice"])


def test_a_seen_pixel_has_an_error_of_0_whatever_the_nodata(run, june):
    result = run(june[0], fill="estimate", dtype="float32", nodata=0, **JUNE)
    with rasterio.open(result.product["error"]) as layer:
        assert layer.read_masks().all()
        assert_array_equal(layer.read(1) > 0, DISC)
