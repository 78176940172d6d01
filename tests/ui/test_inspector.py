"""A pixel's observations, against the scenes themselves and the composite that they made."""

import shutil

import numpy as np
import pytest
import rasterio

from tests.support import scenes
from tests.support.results import dated
from tests.support.viewer import lonlat, viewing

#: From ESA's definition of the scene classification.
SCL_FATES = {
    3: "masked as shadow",
    8: "masked as cloud",
    9: "masked as cloud",
    4: "kept",
    5: "kept",
}
SCL_FATES |= {10: "masked as thin cloud"}


def test_each_observation_has_its_scenes_value_and_class(run, corner):
    made, met = run(corner, mask="scl", bands="red"), set()
    with viewing(made["job"]["out"]) as viewer, rasterio.open(made.product["image"]) as file:
        for row, col in np.random.default_rng(0).integers(0, 96, (6, 2)):
            found = viewer.at(file, row, col, "observations")
            assert found["warning"] is None
            for each, path in zip(found["observations"], sorted(corner.glob("*.tif")), strict=True):
                with rasterio.open(path) as scene:
                    held = dict(zip(scene.descriptions, scene.read()[:, row, col], strict=True))
                assert each["time"][:10] in path.name
                assert each["values"]["red"] == held["B04"] / 10_000
                assert each["fate"] == SCL_FATES.get(held["SCL"], each["fate"])
                met.add(each["fate"])
    assert {"kept", "masked as cloud"} <= met


@pytest.mark.parametrize(
    "options",
    [{}, {"mask": "scl", "buffer": 200, "period": "10d", "chunk": 32}, {"enough": 3}],
    ids=["auto", "buffer", "enough"],
)
def test_the_kept_observations_make_the_composite(run, corner, tmp_path, options):
    made, fates = run(corner, **options), set()
    with viewing(made["job"]["out"]) as viewer, rasterio.open(made.product["image"]) as file:
        for row, col in np.random.default_rng(1).integers(0, 96, (8, 2)):
            found = viewer.at(file, row, col, "observations")
            assert (found["warning"], len(found["observations"])) == (None, len(dated(corner)))
            fates |= {each["fate"] for each in found["observations"]}
            for composite in found["composites"]:
                own = [
                    each for each in found["observations"] if each["period"] == composite["period"]
                ]
                kept = [each["values"]["nir"] for each in own if each["is_kept"]]
                expected = pytest.approx(np.median(kept), abs=6e-5) if kept else None
                assert composite["values"]["nir"] == expected
    assert any("buffer" in each for each in fates) == ("buffer" in options)
    assert any("--enough" in each for each in fates) == ("enough" in options)


def test_a_rule_that_stops_early_raises_no_false_alarm(run, tmp_path):
    for day, red in ((1, 0), (2, 700), (3, 0), (4, 900)):
        layers = {"red": scenes.flat(red), "scl": scenes.flat(4, (32, 32), "uint8")}
        layers["red"][32:] = 800
        scenes.write_item(tmp_path / "in", f"2021-06-0{day}", layers)
    made = run(scenes.write_catalog(tmp_path / "in"), mask="scl", rule="first")
    with viewing(made["job"]["out"]) as viewer, rasterio.open(made.product["image"]) as file:
        found = viewer.at(file, 1, 1, "observations")
    assert [each["fate"] for each in found["observations"]] == ["no data", "kept"] * 2
    assert (found["composites"][0]["count"], found["warning"]) == (4, None)


def test_it_says_when_it_cannot_show_what_the_run_saw(run, tmp_path):
    catalog, _ = scenes.write_series(tmp_path / "in")
    made = run(catalog, mask="scl", period="month")
    out = made["job"]["out"]
    with rasterio.open(made.product["image"]) as file:
        layers = {"red": scenes.flat(500), "scl": scenes.flat(4, (32, 32), "uint8")}
        scenes.write_item(tmp_path / "in", "2021-06-09", layers)
        scenes.write_catalog(tmp_path / "in")
        with viewing(out) as viewer:
            found = viewer.at(file, 1, 1, "observations")
            assert (len(found["observations"]), found["warning"]) == (5, None)
        shutil.rmtree(tmp_path / "store")
        with viewing(out) as viewer:
            assert (
                "counted 5 clear observations here in 2021-06, and 6"
                in viewer.at(file, 1, 1, "observations")["warning"]
            )
        shutil.rmtree(tmp_path / "in")
        with viewing(out) as viewer:
            lon, lat = lonlat(file, 1, 1)
            assert (
                "cannot be read here"
                in viewer.get("observations", lon=lon, lat=lat).json()["error"]
            )
            assert viewer.at(file, 1, 1, "pixel")["layers"] == {"Clear observations": "5"}
            assert "outside the image" in viewer.get("pixel", lon=0, lat=0).json()["error"]


def test_a_pass_that_has_gone_is_named_and_the_others_are_shown(run, web):
    _, reds = scenes.write_series(web.root)
    layers = {"red": scenes.flat(9000), "scl": scenes.flat(9, (32, 32), "uint8")}
    scenes.write_item(web.root, "2021-06-06", layers, "overcast")
    scenes.write_catalog(web.root)
    made = run(f"{web.url}/catalog.json", mask="scl")
    shutil.rmtree(made["job"]["store"] + "/blocks")
    (web.root / "overcast/red.tif").unlink()
    with viewing(made["job"]["out"]) as viewer, rasterio.open(made.product["image"]) as file:
        *clear, gone = viewer.at(file, 5, 6, "observations")["observations"]
    assert [each["values"]["red"] for each in clear] == (reds[:, 5, 6] / 10_000).tolist()
    assert gone["fate"].startswith("cannot be read: overcast")
