"""Sentinel-2's offset, laid over real scenes that have none, and real haze that looks like it."""

import shutil

import numpy as np
import pytest
import rasterio
from numpy.testing import assert_array_equal

from cloudfree.errors import InputError
from tests.support.scenes import write_raster

S2 = ["B4", "B3", "B2", "B8"]


def lifted(source, folder, holds, year=None, side=96):
    """Copy scenes, adding 1000 to those whose number ``holds``."""
    for number, path in enumerate(sorted(source.glob("*.tif"))):
        with rasterio.open(path) as raster:
            values, names = raster.read(window=((0, side), (0, side))), list(raster.descriptions)
        for band, name in zip(values, names, strict=True):
            if holds(number) and name.upper() != "SCL":
                band[band > 0] += 1000
        day = f"{year or path.stem[-10:-6]}{path.stem[-6:]}"
        write_raster(folder / f"S2_L2A_{day}.tif", values, names, nodata=0)


@pytest.mark.parametrize("site", ["sentinel2/l2a_bolzano_12dates", "quality/portugal_dry/scenes"])
@pytest.mark.parametrize("flag", [None, -1000])
@pytest.mark.parametrize(
    "holds",
    [lambda n: n >= 5, lambda n: n < 5, lambda n: n % 2],
    ids=["late", "early", "alternate"],
)
def test_it_is_removed_from_just_the_scenes_that_hold_it(
    planned, data, tmp_path, site, holds, flag
):
    lifted(data / site, tmp_path / "right", lambda n: False, 2023)
    lifted(data / site, tmp_path / "mixed", holds, 2023)
    right, found = planned(tmp_path / "right", mask="scl"), planned(tmp_path / "mixed", offset=flag)
    # Nothing can tell under cloud, which is masked either way.
    clear = np.isin(right.classes, (0, 5)).mean(axis=(1, 2)) > 0.3
    assert clear.sum() > 5
    assert_array_equal(found.bands[clear], right.bands[clear])


@pytest.mark.parametrize(
    ("number", "day", "side"), [(4, "12", 96), (0, "02", 512)], ids=["clear", "cloudy"]
)
def test_one_scene_with_it_is_found_among_many(planned, bolzano, tmp_path, number, day, side):
    lifted(bolzano, tmp_path / "right", lambda n: False, side=side)
    lifted(bolzano, tmp_path / "mixed", lambda n: n == number, side=side)
    found = planned(tmp_path / "mixed")
    assert_array_equal(found.bands, planned(tmp_path / "right").bands)
    assert found.said.startswith(f"S2_L2A_2022-06-{day}: It still holds")


@pytest.mark.parametrize(
    ("site", "sensor", "days"),
    [
        ("romania_snow", "sentinel2-l2a", {}),
        ("romania_snow", "sentinel2-l2a", {"start": "2020-09-03", "end": "2020-09-03"}),
        ("sydney_coast", "sentinel2-l1c", {}),
        ("belgium_autumn", "sentinel2-l2a", {}),
        ("parana_river", "sentinel2-l2a", {}),
    ],
)
def test_real_haze_and_glint_raise_no_alarm(planned, data, site, sensor, days):
    found = planned(data / "quality" / site / "scenes", sensor=sensor, **days)
    assert "ffset" not in found.said
    assert not any(each.offset for scene in found.plan.scenes() for each in scene.assets.values())


def test_an_overcast_pass_alone_raises_none(planned, data, tmp_path):
    shutil.copy(next((data / "quality/sydney_coast/scenes").glob("*2022-10-01*")), tmp_path)
    assert planned(tmp_path / "*.tif", sensor="sentinel2-l1c").said == ""


def test_water_without_its_black_bands_stops_and_the_advice_is_right(planned, data, tmp_path):
    river = data / "field-cases/river-offset"
    for path in river.glob("*.tif"):
        with rasterio.open(path) as raster:
            write_raster(tmp_path / f"in/S2_L2A_{path.name}", raster.read([4, 3, 2, 8]), S2)
    with pytest.raises(InputError, match="Give --offset -1000"):
        planned(tmp_path / "in")
    whole = planned(river, sensor="sentinel2-l2a")
    assert_array_equal(planned(tmp_path / "in", offset=-1000).bands, whole.bands)


def test_pale_sand_does_not_stop_a_job(planned, tmp_path):
    texture = np.random.default_rng(0).normal(1, 0.04, (4, 64, 64))
    sand = (texture * np.reshape((3900, 2500, 1350, 4600), (4, 1, 1))).astype("uint16")
    for day in range(1, 5):
        write_raster(tmp_path / f"in/S2_L2A_2023-06-0{day}.tif", sand, S2)
    assert_array_equal(planned(tmp_path / "in").bands[0], sand)


def test_files_of_no_known_sensor_are_asked_about(planned, tmp_path, ground):
    for at, day in enumerate(ground.days):
        write_raster(
            tmp_path / f"in/{day}.tif", ground.bands[at] + 1000, ["red", "green", "blue", "nir"]
        )
    with pytest.raises(InputError, match="Give --offset -1000"):
        planned(tmp_path / "in")
    assert_array_equal(planned(tmp_path / "in", offset=-1000).bands, ground.bands)


@pytest.mark.parametrize(
    ("flags", "advice"),
    [
        ({"offset": -1000}, "Leave --offset out"),
        ({"scale": 0.01}, r"cannot be reflectance.*--scale 0\.0001 "),
        ({"scale": 0.0001, "offset": -0.4}, "cannot be reflectance"),
    ],
)
def test_a_flag_that_makes_impossible_values_stops_the_job(planned, corner, flags, advice):
    with pytest.raises(InputError, match=advice):
        planned(corner, **flags)
