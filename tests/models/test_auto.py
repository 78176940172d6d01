"""The default mask, on real stacks and on real stacks with a known change laid over them."""

import numpy as np
import pytest
from numpy.testing import assert_array_equal

import cloudfree
from benchmarks import quality
from cloudfree.models.auto import chances
from cloudfree.ui.cli import demo_scenes
from tests.support.results import balanced, dated, read
from tests.support.scenes import flat, noise, write_raster

SIX = {"B2": 1, "B3": 2, "B4": 3, "B8": 7, "B11": 11, "B12": 12}
PATCH, CORE = np.s_[:, 60:180, 60:180], np.s_[72:168, 72:168]


@pytest.mark.extended
def test_the_withheld_pass_on_italy(italy):
    rmse, gaps = quality.withheld_near_rome(italy)
    assert rmse <= 0.0238
    # With its one clear pass withheld, parts of the winter were never seen.
    assert gaps[0] < 0.3 and max(gaps[1:]) < 0.01


@pytest.mark.extended
def test_short_periods_in_belgium_and_their_verdicts(data):
    found = quality.short_periods(data / "quality/belgium_town", sensor="sentinel2-l2a")
    assert found.spoiled <= 0.02 and found.needless_gaps <= 0.03 and found.rmse <= 0.034
    assert not {"good", "fair"} & set(found.bad)
    assert found.fine.count("poor") <= 1 and found.fine.count("unknown") <= len(found.fine) / 5


@pytest.mark.extended
def test_lone_chips_of_eight_biomes(data):
    scenes, labels = (dated(data / "quality/l8biome" / each) for each in ("scenes", "labels"))
    alone = [[each] for each in scenes.values()]
    found = quality.against_labels(alone, labels, sensor="landsat-toa")
    assert found.cloud >= 0.94 and found.shadow >= 0.88


@pytest.mark.extended
def test_shadows_over_farmland(data):
    scenes, labels = (dated(data / "quality/alberta" / each) for each in ("scenes", "labels"))
    found = quality.against_labels([[*scenes.values()]], labels, sensor="sentinel2-l2a")
    assert found.shadow >= 0.91 and found.false_shadow <= 0.06


def test_ice_is_snow_and_ice_cloud_is_cloud_whatever_scl_says(classify, data):
    for chip in ("2003-01-15_SnowIce-01p0909", "2003-07-15_Water-01p0922"):
        found = classify(data / f"quality/l8biome/scenes/{chip}.tif", sensor="landsat-toa")
        assert (found == 4).mean() > 0.95
    town = data / "quality/belgium_town/scenes"
    assert (read(town / "2018-09-23.tif")[-1] == 11).mean() > 0.5
    assert np.isin(classify(town, start="2018-09-23", end="2018-09-23"), (1, 2)).all()


def test_patchy_snow_that_scl_calls_cloud_is_kept(classify, data, tmp_path):
    april = classify(data / "quality/alberta/scenes", start="2020-04-11", end="2020-04-11")
    assert np.isin(april, (0, 4, 5)).mean() > 0.9
    scenes = demo_scenes.prepare(tmp_path / "demo")["source"]
    for day in ("2017-01-02", "2018-02-06", "2019-02-16", "2020-02-16", "2020-03-27"):
        assert np.isin(classify(scenes, start=day, end=day), (0, 4, 5)).mean() > 0.9


def test_a_month_that_was_never_seen_is_a_gap(run, data, italy):
    autumn = data / "quality/belgium_autumn/scenes"
    assert run(autumn, start="2023-11", end="2023-11").count.max() == 0
    december = run(autumn, start="2023-12", end="2023-12")
    assert december.count.max() == 1 and december.count.mean() > 0.85
    assert december["assessment"]["verdict"] == "unknown"
    assert run(italy, start="2018-03", end="2018-03")["assessment"]["gaps"] > 0.75


@pytest.mark.parametrize("layers", ["*", "*_SR_B?.TIF"])
def test_white_cloud_is_found_in_one_coarse_scene(classify, data, layers):
    folder = data / "landsat/c2l2-decimated-scenes"
    (blue,) = folder.rglob("*008059*_SR_B2.TIF")
    white = read(blue)[0] * 2.75e-5 - 0.2 > 0.2
    found = classify(blue.parent / f"*008059{layers}")[0]
    assert np.isin(found[white], (1, 2, 4)).mean() > 0.97 and (found == 0).mean() > 0.08


def test_shadows_leave_no_holes_in_a_city(run, data):
    assert run(data / "quality/exeter_hls/scenes", sensor="hls")["assessment"]["gaps"] < 0.001


def test_the_probability_gives_the_classes_at_any_threshold(italy, tmp_path):
    job = {"source": italy, "start": "2018-07-05", "end": "2018-07-05", "store": tmp_path / "store"}
    shares = []
    for threshold in (20, 50, 80):
        out = tmp_path / str(threshold)
        (found,) = cloudfree.classify(
            **job, out=out, threshold=threshold, probability=True, track=False
        )["classes"]
        rejected, clear = np.isin(read(found["image"])[0], (1, 2, 3)), read(found["probability"])[0]
        assert_array_equal(rejected, 100 - clear > threshold)
        shares.append(rejected.mean())
        # Edges fall anywhere, and not just on every fourth column.
        columns = np.nonzero(np.diff(rejected, axis=1))[1]
        assert np.bincount(columns % 4, minlength=4).min() > 0.15 * columns.size
    assert shares[0] > shares[1] > shares[2] > 0.05


def test_the_probability_of_several_masks_is_that_of_the_deciding_one(bolzano, tmp_path):
    job = {
        "source": bolzano,
        "end": "2022-06-02",
        "store": tmp_path / "store",
        "out": tmp_path / "out",
    }

    def clear(mask, combine="any"):
        summary = cloudfree.classify(
            **job, mask=mask, combine=combine, probability=True, track=False
        )
        return read(summary["classes"][0]["probability"])[0]

    auto, scl = clear("auto"), clear("scl")
    assert_array_equal(scl, 100 * np.isin(read(dated(bolzano)["2022-06-02"])[4], (4, 5, 6, 7)))
    assert_array_equal(clear("auto,scl"), np.minimum(auto, scl))
    assert_array_equal(clear("auto,scl", "all"), np.maximum(auto, scl))


def test_tiles_hardly_change_the_mask(classify, bolzano, monkeypatch):
    whole = np.isin(classify(bolzano), (1, 2, 3))
    monkeypatch.setattr(chances, "_BYTES_A_PASS", 2**11)
    tiled = np.isin(classify(bolzano), (1, 2, 3))
    assert 0 < (tiled != whole).mean() < 0.02
    assert (tiled[..., 255] != tiled[..., 256]).mean() < 0.02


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
