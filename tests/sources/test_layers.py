"""Quality layers whose names say little, or the wrong thing."""

import numpy as np
import pytest
from numpy.testing import assert_array_equal

from cloudfree.errors import InputError
from tests.support.scenes import write_raster

S2, COMMON = ["B4", "B3", "B2", "B8"], ["red", "green", "blue", "nir"]


@pytest.fixture
def write(tmp_path, ground):
    def written(name, names, layer, codes, year=2021):
        for at, day in enumerate(ground.days):
            stack = np.array([*ground.bands[at], codes[at]], "uint16")
            write_raster(
                tmp_path / f"in/{name}_{day.replace(year=year)}.tif", stack, [*names, layer]
            )
        return tmp_path / "in"

    return written


@pytest.mark.parametrize("layer", ["CLOUD", "QA", "cloud_mask", "QA60", "MSK_CLDPRB"])
def test_scl_under_another_name(planned, write, ground, layer):
    found = planned(write("S2_L2A", S2, layer, ground.scl), mask="scl")
    assert_array_equal(found.classes == 1, np.isin(ground.scl, (8, 9)))


@pytest.mark.parametrize("layer", ["CLOUD", "SCL"])
def test_a_probability_under_another_name(planned, write, ground, layer):
    chance = np.random.default_rng(0).integers(0, 35, ground.scl.shape) + 60 * ground.cloud
    found = planned(write("S2_L2A", S2, layer, chance), mask="qa")
    assert_array_equal(found.classes == 1, ground.cloud)


@pytest.mark.parametrize(("name", "names"), [("S2_L2A", S2), ("HLS.L30", COMMON)])
@pytest.mark.parametrize(("clear", "cloud"), [(0, 1), (1, 0), (0, 255)])
def test_a_mask_of_two_values_either_way_round(planned, write, ground, name, names, clear, cloud):
    found = planned(write(name, names, "cloud", np.where(ground.cloud, cloud, clear)), mask="qa")
    assert_array_equal(found.classes, ground.cloud)


def test_landsats_bits_under_the_name_cloud(planned, write, ground):
    folder = write("LC08", COMMON, "CLOUD", ground.coded(21824, 22280, 23888))
    found = planned(folder, mask="qa", sensor="landsat-8", scale=0.0001)
    assert_array_equal(found.classes, ground.classes)


def test_a_side_product_and_unknown_codes_are_no_mask(planned, write, ground, tmp_path):
    folder = write("S2_L2A", S2, "QA", ground.coded(700, 900, 800))
    for path in list(folder.iterdir()):
        write_raster(path.with_stem(f"{path.stem}_QA_AEROSOL"), ground.scl[0].astype("uint8"))
    with pytest.raises(InputError, match="needs a quality layer"):
        planned(folder, mask="qa")
    assert "holds no codes that cloudfree knows" in planned(folder, mask="auto").said


def test_earth_engines_empty_qa60_stops_only_a_mask_that_goes_by_it(planned, write, ground):
    folder = write("S2_L2A", S2, "QA60", ground.scl * 0, year=2023)
    with pytest.raises(InputError, match=r"QA60 is empty.*--mask auto"):
        planned(folder, mask="qa")
    assert planned(folder, mask="auto").said == ""
    write("S2_L2A", S2, "QA60", ground.cloud * 1024, year=2023)
    assert_array_equal(planned(folder, mask="qa").classes, ground.cloud)


@pytest.mark.parametrize(
    ("codes", "stated", "fault"),
    [
        ((21824, 22280, 23888), "cfmask", "--qa-codes landsat-c2"),
        ((4, 0, 2), "cfmask", "bright clear"),
    ],
)
def test_stated_codes_that_cannot_be_right_stop_the_job(
    planned, write, ground, codes, stated, fault
):
    folder = write("LC08", COMMON, "Fmask", ground.coded(*codes))
    with pytest.raises(InputError, match=fault):
        planned(folder, mask="qa", sensor="landsat-8", scale=0.0001, qa_codes=stated)
