"""The mistakes of a newcomer, and what they are told."""

import subprocess

import pytest

import cloudfree
from cloudfree.errors import InputError
from cloudfree.service import launch
from cloudfree.ui.cli.options import with_values_split
from tests.support.scenes import CORNER, flat, write_raster
from tests.support.servers import BIN


@pytest.fixture
def scenes(tmp_path):
    return write_raster(tmp_path / "in/2021-06-01.tif", flat(500), ["red"]).parent


@pytest.mark.parametrize(
    ("options", "message"),
    [
        ({"rule": "medain"}, "Did you mean 'median'"),
        ({"mask": "qa|slc"}, "Did you mean 'scl'"),
        ({"source": "nowhere"}, "nothing is at"),
        ({"scale": 30}, "give --resolution"),
    ],
)
def test_a_mistake_is_named_without_a_server(scenes, monkeypatch, options, message):
    monkeypatch.setattr(launch, "check_server", lambda: pytest.fail("it waited for a server"))
    with pytest.raises(InputError, match=message):
        cloudfree.composite(**{"source": scenes} | options)


@pytest.mark.parametrize("typed", ["--bbox -1,2,3,4", "--bbox=-1,2,3,4", "--bbox -1 2 3 4"])
def test_a_box_may_have_commas(typed):
    others = ["--bands", "a,b,c,d", "--out=a,b,c,d"]
    assert with_values_split([*typed.split(), *others]) == ["--bbox", "-1", "2", "3", "4", *others]


def test_a_region_mostly_beyond_the_scenes_is_warned_of(scenes, tmp_path):
    flags = ["--source", scenes, "--store", tmp_path / "store", "--bbox", "10.3,46.9,10.4,47"]
    done = subprocess.run([BIN / "cloudfree", "search", *flags], capture_output=True, text=True)
    # 0.64 km squared, of about 7.6 by 11.1 km.
    assert "The scenes reach only 0.5% of the region" in done.stderr


def test_scenes_far_apart_are_warned_of(scenes, tmp_path):
    def warned():
        found = cloudfree.search(source=scenes, store=tmp_path / "store")
        return any("far apart" in each for each in found["warnings"])

    assert not warned()
    write_raster(scenes / "2021-06-02.tif", flat(500), ["red"], (CORNER[0] + 9000, CORNER[1]))
    assert warned()
