"""The verdict, its advice, and the ranking of methods."""

import numpy as np
import pytest
from numpy.testing import assert_array_equal

from cloudfree import InputError
from tests.support.scenes import flat, noise, write_raster


def test_a_cloudy_median_is_poor_and_the_default_is_good(run, italy, bolzano):
    cloudy = run(italy, mask="none", start="2018-01-01", end="2018-04-15")["assessment"]
    assert cloudy["verdict"] == "poor"
    assert any("more frequent than median allows" in line for line in cloudy["advice"])
    assert any("--mask auto" in line for line in cloudy["advice"])
    assert run(italy)["assessment"]["verdict"] == run(bolzano)["assessment"]["verdict"] == "good"
    assert run(bolzano, mask="none", rule="mean")["assessment"]["verdict"] == "poor"


def test_two_passes_are_checked_against_history_or_are_unknown(run, bolzano):
    days = {"start": "2022-06-10", "end": "2022-06-12"}
    checked, alone = (run(bolzano, history=n, **days)["assessment"] for n in (None, 0))
    assert (checked["verdict"], alone["verdict"]) == ("fair", "unknown")
    assert any("nothing to check" in line for line in alone["advice"])


@pytest.mark.parametrize(
    ("day", "flaw"), [("01-06", "cloud"), ("09-18", "cloud"), ("02-25", "shadow")]
)
def test_a_lone_spoiled_observation_is_poor(run, italy, day, flaw):
    found = run(italy, mask="none", start=f"2018-{day}", end=f"2018-{day}")["assessment"]
    assert found["verdict"] == "poor" and found[f"leftover_{flaw}"] > 0.06


def test_haze_that_every_pass_of_the_period_shares_is_seen(run, tmp_path):
    ground = noise(0, (2, 48, 48), 300, 700)
    for day in ("05-20", "05-25", "06-05", "06-10", "06-15", "06-20"):
        pixels = ground + 700 * day.startswith("06")
        write_raster(tmp_path / f"in/2021-{day}.tif", pixels, ["blue", "red"])
    found = run(tmp_path / "in", mask="none", start="2021-06", end="2021-06")["assessment"]
    assert (found["verdict"], found["leftover_cloud"]) == ("poor", 1)


@pytest.mark.parametrize("passes", [1, 3])
@pytest.mark.parametrize("columns", [2, 8, 32, 48, 64])
def test_a_gap_never_ranks_below_the_cloud_that_it_replaces(run, tmp_path, columns, passes):
    for day in ("05-20", "05-25", *(f"06-0{n + 1}" for n in range(passes)), "07-05"):
        pixels = np.stack([noise(0, high=700), noise(1, high=700), flat(4)])
        if day.startswith("06"):
            pixels[:, :, :columns] = np.array([2000, 2000, 9])[:, None, None]
        write_raster(tmp_path / f"in/L2A_2021-{day}.tif", pixels, ["B2", "B4", "SCL"])
    kept, masked = (
        run(tmp_path / "in", mask=mask, start="2021-06", end="2021-06")["assessment"]
        for mask in ("none", "scl")
    )
    assert masked["gaps"] == columns / 64 and kept["gaps"] == 0
    assert kept["verdict"] == "poor" or columns == 2
    assert masked["verdict"] == ("poor" if columns == 64 else "fair")


@pytest.mark.parametrize("mask", ["auto", "scl", "none"])
def test_ground_outside_every_scene_is_no_gap(run, bolzano, mask):
    days = {"start": "2022-06-10", "end": "2022-06-20"} if mask == "none" else {}
    result = run(bolzano, crs="EPSG:4326", mask=mask, **days)
    found = result["assessment"]
    assert found["verdict"] == "good" and found["uncovered"] > 0.03 > 0.01 > found["gaps"]
    assert found["coverage"] == pytest.approx((result.count > 0).mean())


def series(folder, pixels, passes):
    for day in range(1, passes + 1):
        write_raster(folder / f"2021-06-0{day}.tif", pixels, ["blue", "red", "nir"], nodata=-32768)
    return folder


@pytest.mark.parametrize(("mask", "passes"), [("auto", 4), ("none", 1)])
def test_black_pixels_are_poor(run, tmp_path, passes, mask):
    pixels = flat(1, (3, 32, 32), "int16")
    found = run(series(tmp_path / "in", pixels, passes), mask=mask, scale=1e-5)["assessment"]
    assert found["verdict"] == "poor" and "fill value" in found["advice"][0]


@pytest.mark.parametrize(("mask", "passes"), [("auto", 4), ("none", 1)])
@pytest.mark.parametrize(
    ("value", "scale", "cause"), [(-1900, None, "--offset"), (25_000, 1e-4, "--scale")]
)
def test_impossible_pixels_stop_the_job(run, tmp_path, value, scale, cause, passes, mask):
    pixels = noise(0, (3, 32, 32), 0, 200).astype("int16") + value
    with pytest.raises(InputError, match=f"cannot be reflectance.*{cause}"):
        run(series(tmp_path / "in", pixels, passes), mask=mask, scale=scale)


def test_one_negative_value_in_every_band_is_no_observation(run, tmp_path):
    made = run(series(tmp_path / "in", flat(-1900, (3, 32, 32), "int16"), 4))
    assert not made.count.any() and made["assessment"]["verdict"] == "poor"


def test_a_negative_index_is_possible(run, tmp_path):
    for day in range(1, 5):
        write_raster(tmp_path / f"in/2021-06-0{day}.tif", flat(-0.19, dtype="float32"), ["ndvi"])
    assert run(tmp_path / "in", mask="none", bands="ndvi")["assessment"]["verdict"] == "good"


def test_advice_for_many_periods_is_said_once_and_names_them_all(run, tmp_path):
    for month in range(1, 13):
        scl = flat(4, (32, 32))
        scl[: month * (month not in (5, 6, 11))] = 9
        write_raster(
            tmp_path / f"in/L2A_2021-{month:02}-15.tif", [flat(500, (32, 32)), scl], ["B4", "SCL"]
        )
    advice = run(tmp_path / "in", mask="scl", period="month")["assessment"]["advice"]
    (gaps,) = (line for line in advice if "no clear observation" in line)
    assert gaps.startswith("2021-12: 37.5% of the region")
    assert gaps.endswith("9 periods: 2021-01 to 2021-04, 2021-07 to 2021-10 and 2021-12.")


def test_the_withheld_error_is_what_numpy_gives(run, tmp_path):
    ground = noise(0, (2, 48, 48), high=1500).astype(int)
    stack = np.stack([ground + noise(day, ground.shape, 0, 80) for day in (1, 2, 3)])
    for day, pixels in enumerate(stack, start=1):
        write_raster(tmp_path / f"in/2021-06-0{day}.tif", pixels.astype("uint16"), ["blue", "red"])
    found = run(tmp_path / "in", mask="none", chunk=20)["assessment"]["withheld"]
    errors = (
        np.array([np.rint(np.median(np.delete(stack, n, 0), axis=0)) - stack[n] for n in range(3)])
        / 10000
    )
    assert (found["rmse"], found["bias"]) == pytest.approx(
        (np.sqrt((errors**2).mean()), errors.mean())
    )


def test_the_advice_says_where_observations_are_lacking(run, tmp_path):
    for day in range(1, 5):
        scl = flat(4, (90, 90))
        scl[:36, 54:] = 9 if day > 1 else 4
        write_raster(
            tmp_path / f"in/L2A_2021-06-0{day}.tif", [noise(0, (90, 90)), scl], ["B4", "SCL"]
        )
    found = run(tmp_path / "in", mask="scl")["assessment"]
    assert found["verdict"] == "fair"
    assert found["advice"][0].startswith(
        "16% of the region has under three clear observations, most of all in the north-east"
    )


def test_the_best_mask_and_rule_are_built(run, italy):
    spring = {"start": "2018-01-01", "end": "2018-06-30"}
    result = run(italy, mask="none,auto", rule="max,median", compare=True, **spring)
    tried = [(each["mask"], each["rule"]) for each in result["ranking"]]
    assert (tried[0], tried[-1], len(tried)) == (("auto", "median"), ("none", "max"), 4)
    assert_array_equal(result.image, run(italy, **spring).image)
    unmasked = run(italy, mask="none", rule="auto", **spring)
    assert unmasked.product["rule"] == unmasked["ranking"][0]["rule"] in ("p25", "p40")
