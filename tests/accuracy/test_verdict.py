"""The verdict, its advice, and the ranking of methods."""

import numpy as np
import pytest
from numpy.testing import assert_array_equal

from tests.support.scenes import flat, noise, write_raster


def test_a_cloudy_median_is_poor_and_the_default_is_good(run, italy, bolzano):
    cloudy = run(italy, mask="none", start="2018-01-01", end="2018-04-15")["assessment"]
    assert cloudy["verdict"] == "poor"
    assert any("more frequent than median allows" in line for line in cloudy["advice"])
    assert any("--mask auto" in line for line in cloudy["advice"])
    assert run(italy)["assessment"]["verdict"] == run(bolzano)["assessment"]["verdict"] == "good"
    assert run(bolzano, mask="none", rule="mean")["assessment"]["verdict"] == "poor"
    assert run(bolzano, start="2022-06-10", end="2022-06-12")["assessment"]["verdict"] == "unknown"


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
