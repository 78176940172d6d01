"""The default mask, on real stacks and on real stacks with a known change laid over them."""

import numpy as np
import pytest
from numpy.testing import assert_array_equal

from tests.support.results import NODATA, balanced, dated, read
from tests.support.scenes import flat, noise, write_raster

SIX = {"B2": 1, "B3": 2, "B4": 3, "B8": 7, "B11": 11, "B12": 12}
PATCH, CORE = np.s_[:, 60:180, 60:180], np.s_[72:168, 72:168]


def test_the_withheld_pass_on_italy(run, italy, tmp_path):
    errors = []
    for withheld, start, end in (
        ("02-10", "01-01", "04-15"),
        ("10-23", "10-01", "12-31"),
        ("07-20", "06-01", "09-30"),
    ):
        (tmp_path / withheld).mkdir()
        for day, path in dated(italy).items():
            if day != f"2018-{withheld}":
                (tmp_path / withheld / path.name).symlink_to(path)
        image = run(
            tmp_path / withheld, start=f"2018-{start}", end=f"2018-{end}", bands=list(SIX)
        ).image
        filled = image[0] != NODATA
        truth = read(dated(italy)[f"2018-{withheld}"])[list(SIX.values())].astype(float)
        errors.append(np.sqrt(((image - truth)[:, filled] ** 2).mean()) / 10000)
        assert filled.mean() >= 0.99
    assert np.mean(errors) <= 0.0245


def test_bolzano_keeps_its_roofs_and_loses_its_clouds(run, bolzano):
    result = run(bolzano, start="2022-06-02", end="2022-06-17")
    later = np.median([read(dated(bolzano)[f"2022-06-{day}"])[:4] for day in (20, 25, 30)], axis=0)
    assert result.count[(read(dated(bolzano)["2022-06-10"])[:4] > 0).all(axis=0)].min() > 0
    assert (result.count[later[0] > 3000] > 0).all()
    dark = later[0] < 600
    assert (result.image[2][dark] > later[0][dark] + 500).mean() < 0.001
    assert (result.image[3] < 0.6 * later[3]).mean() < 0.005


@pytest.mark.parametrize("name", ["sentinel2", "landsat5"])
def test_one_scene_against_reference_labels(classify, chips, name):
    found, truth = classify(chips / name)[0], read(chips / f"{name}_labels.tif")[0]
    assert balanced(np.isin(found, (1, 2)), truth == 1) >= 0.92
    assert balanced(found == 3, truth == 3) >= 0.85


def test_the_same_at_any_chunk_and_from_any_store(run, bolzano, tmp_path):
    assert_array_equal(run(bolzano, chunk=200, store=tmp_path / "other").image, run(bolzano).image)


def summer(italy, folder, names, change=lambda day, pixels: None):
    for day, path in dated(italy).items():
        if "2018-05" < day < "2018-10":
            pixels = read(path)[[SIX[name] for name in names]].astype(float)
            change(day, pixels)
            write_raster(folder / f"L1C_{day}.tif", pixels.astype("uint16"), names)
    return [path.stem[4:] for path in sorted(folder.glob("*.tif"))]


def test_red_green_and_blue_are_enough(classify, italy, tmp_path):
    days = summer(italy, tmp_path / "in", ["B2", "B3", "B4"])
    cloud = dict(
        zip(days, np.isin(classify(tmp_path / "in"), (1, 2)).mean(axis=(1, 2)), strict=True)
    )
    assert min(cloud["2018-05-06"], cloud["2018-05-21"]) > 0.99
    assert 0.5 < cloud["2018-09-18"] < 0.99
    assert 0.05 < cloud["2018-07-05"] < 0.4
    assert (
        max(cloud[day] for day in days if day[5:] not in ("05-06", "05-21", "09-18", "07-05"))
        < 0.01
    )


@pytest.mark.parametrize("lasts", [("2018-08-09",), ("2018-08-09", "2018-08-24", "2018-09-03")])
@pytest.mark.parametrize(
    "spectrum",
    [
        pytest.param([8000, 7800, 7900, 7300, 600, 500], id="snow"),
        pytest.param([1450, 1550, 2000, 2600, 3600, 2700], id="harvest"),
        pytest.param([1150, 1050, 950, 550, 150, 80], id="muddy flood"),
        pytest.param([850, 620, 400, 250, 60, 30], id="clear flood"),
    ],
)
def test_a_change_on_the_ground_is_kept(classify, italy, tmp_path, spectrum, lasts):
    def change(day, pixels):
        if day in lasts:
            texture = pixels[PATCH] / pixels[PATCH].mean(axis=(1, 2), keepdims=True)
            pixels[PATCH] = np.array(spectrum)[:, None, None] * (0.85 + 0.15 * texture)

    days = summer(italy, tmp_path / "in", list(SIX), change)
    found = classify(tmp_path / "in")
    for day in lasts:
        assert np.isin(found[days.index(day)][CORE], (0, 4, 5)).mean() > 0.97


def test_ice_cloud_is_not_snow(classify, italy):
    found = dict(zip(dated(italy), classify(italy), strict=True))
    for day in ("01-31", "11-02", "11-27", "12-22"):
        assert (found[f"2018-{day}"] == 1).all()


def test_ground_that_the_quality_layer_always_flags_is_kept(run, italy, tmp_path):
    for day in ("06-10", "06-25", "07-20", "07-30"):
        pixels = read(dated(italy)[f"2018-{day}"])[[1, 2, 3, 7, 0]]
        pixels[4] = 4
        pixels[:4, 100:116, 100:116] += 4000
        pixels[4, 98:118, 98:118] = 8
        write_raster(
            tmp_path / f"in/{day[:2]}/L2A_2018-{day}.tif", pixels, ["B2", "B3", "B4", "B8", "SCL"]
        )
    assert (run(tmp_path / "in", mask="qa").count == 0).sum() == 400
    assert run(tmp_path / "in").count.min() >= 3


def test_over_corrected_passes_do_not_make_the_others_cloud(classify, tmp_path):
    forest = np.stack([flat(value) for value in (450, 650, 350, 3500)])
    over_corrected = np.stack([flat(value) for value in (20, 680, 700, 4500)])
    for day in range(1, 8):
        values = (over_corrected if day in (3, 6) else forest) + noise(day, low=0, high=20)
        write_raster(tmp_path / f"in/2021-06-0{day}.tif", values, ["blue", "green", "red", "nir"])
    assert (classify(tmp_path / "in", mask="auto")[[0, 1, 3, 4, 6]] == 0).all()
