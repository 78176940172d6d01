"""The stretch of quick-looks."""

import shutil
from pathlib import Path

import numpy as np
import pytest
from numpy.testing import assert_allclose
from PIL import Image

from cloudfree import InputError, Job
from cloudfree.outputs.stretch import fitted_stretch, percentiles
from tests.support import scenes

COLOURS = ("red", "green", "blue")


def picture(product):
    return np.array(Image.open(product["quicklook"])).astype(float)


def test_all_periods_share_one_stretch_which_a_new_period_moves(run, tmp_path):
    def add(month, low):
        red = scenes.noise(month, low=low, high=low + 1000)
        scenes.write_raster(tmp_path / f"in/S2_L2A_2021-0{month}-01.tif", red, ["red"])
        return red

    job, reds = {"mask": "none", "period": "month", "out": tmp_path / "out"}, [add(1, 500)]
    for month, low in ((2, 1000), (3, 7000)):
        reds.append(add(month, low))
        made = run(tmp_path / "in", **job)
        low, high = np.percentile(reds, (1, 99))
        for product, red in zip(made["products"], reds, strict=True):
            assert_allclose(
                picture(product)[..., 0], 255 * ((red - low) / (high - low)).clip(0, 1), atol=2.5
            )
    assert not [each for each in made["earlier"]["replaced"] if each.endswith(".tif")]

    written = Path(made.product["quicklook"]).stat().st_mtime_ns
    run(tmp_path / "in", **job)
    assert Path(made.product["quicklook"]).stat().st_mtime_ns == written
    shutil.rmtree(tmp_path / "store/thumbnails")
    for stretch in ("0,0.2", (0, 2000)):
        made = run(tmp_path / "in", **job, stretch=stretch)
        assert_allclose(picture(made.product)[..., 0], 255 * (reds[0] / 2000), atol=1)


@pytest.mark.parametrize(
    "source",
    [
        "sentinel2/l1c_italy_30dates/*2018-07*",
        "landsat/c2l2-decimated-scenes/*005009*",
        "modis/mod09ga-pamplona-3day",
    ],
)
def test_haze_ice_and_dry_ground_all_have_contrast(run, data, source):
    shown = picture(run(data / source).product)
    seen = shown[shown[..., 3] > 0, :3]
    assert np.ptp(np.percentile(seen, (2, 98))) > 120
    assert (seen == 255).mean() < 0.02


@pytest.mark.parametrize(
    ("ground", "order"),
    [((0.4, 0.28, 0.15), [2, 1, 0]), ((0.005, 0.02, 0.03), None)],
    ids=["desert", "sea"],
)
def test_even_ground_keeps_its_colour_and_shows_no_noise(ground, order):
    values = np.array(ground)[:, None, None] + np.random.default_rng(0).normal(
        0, 0.001, (3, 50, 50)
    )
    colours = fitted_stretch(COLOURS, [percentiles(values, COLOURS)], False).colours(values)[:3]
    assert colours.std(axis=(1, 2)).max() < 6
    if order:
        assert np.diff(colours.mean(axis=(1, 2))[order]).min() > 50
    else:
        assert colours.mean() < 110


@pytest.mark.parametrize("stretch", ["0.3", "0.3 0", "0,05 0,3", "dark light", "0 nan", "0 inf"])
def test_a_wrong_stretch_is_named(stretch):
    with pytest.raises(InputError, match="--stretch"):
        Job.from_options({"stretch": stretch})
