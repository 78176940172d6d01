"""The named masks, their combining and their clean-up."""

import json
from datetime import UTC, datetime

import numpy as np
import pytest
from numpy.testing import assert_array_equal
from scipy import ndimage

from cloudfree.errors import InputError
from cloudfree.methods.masks.cleanup import sun_azimuth
from tests.support import scenes
from tests.support.results import balanced, cloud_score, dated, read
from tests.support.scenes import flat, write_catalog, write_item, write_raster
from tests.support.servers import cloudfree

L1C_BANDS = [
    "B01",
    "B02",
    "B03",
    "B04",
    "B05",
    "B06",
    "B07",
    "B08",
    "B8A",
    "B09",
    "B10",
    "B11",
    "B12",
]


def test_classify_from_the_command_line(bolzano, tmp_path):
    done = cloudfree(
        "classify",
        "--no-track",
        "--source",
        bolzano,
        "--mask",
        "qa",
        "--end",
        "2022-06-15",
        "--chunk",
        "200",
        "--json",
        cwd=tmp_path,
    )
    found = json.loads(done.stdout)["classes"]
    assert [each["date"] for each in found] == list(dated(bolzano))[:6]
    meaning = np.array([255, 255, 0, 3, 0, 0, 5, 0, 1, 1, 2, 4])
    for each in found:
        assert_array_equal(read(each["image"])[0], meaning[read(dated(bolzano)[each["date"]])[4]])


def test_the_cloud_score_follows_its_formula(classify, chips):
    expected = cloud_score(*read(chips / "landsat5/scene_2018-06-01.tif") / 10000)
    assert_array_equal(classify(chips / "landsat5", mask="cloud-score")[0], expected)


@pytest.mark.parametrize(
    ("name", "sensor", "expected"),
    [("sentinel2", "sentinel2-l1c", (0.959, 0.959)), ("landsat5", "landsat-toa", (0.943, 0.901))],
)
def test_csmask_gives_the_published_figures(classify, chips, name, sensor, expected):
    pytest.importorskip("ukis_csmask")
    found = classify(chips / name, mask="csmask", sensor=sensor)[0]
    truth = read(chips / f"{name}_labels.tif")[0]
    assert [balanced(found == code, truth == code) for code in (1, 3)] == pytest.approx(
        expected, abs=0.001
    )


@pytest.fixture(scope="module")
def estuary(data):
    pytest.importorskip("s2cloudless")
    return np.load(data / "sentinel2/l1c_s2cloudless_scene/scene.npz")


def test_s2cloudless_gives_its_reference_probabilities(classify, estuary, tmp_path):
    part = np.s_[300:556]
    write_raster(tmp_path / "in/L1C_2018-06-01.tif", estuary["dn"][:, part], L1C_BANDS)
    reference = estuary["cl_probs"].astype(float)[part]
    seen = (estuary["dn"][:, part] > 0).all(axis=0)
    for threshold in (10, 40, 80):
        cloud = (
            classify(tmp_path / "in", mask="s2cloudless", mask_resolution=10, threshold=threshold)[
                0
            ]
            == 1
        )
        sure = seen & (np.abs(reference - threshold / 100) > 0.001)  # the reference is float16
        assert_array_equal(cloud[sure], reference[sure] > threshold / 100)
    assert len(list((tmp_path / "store").glob("evidence/*/*"))) == 1


def test_5_s2cloudless_is_the_same_with_the_offset_and_through_a_twin(classify, estuary, tmp_path):
    dn = estuary["dn"][:, 300:556, :256]

    def l1c(folder, baseline, offset):
        layers = dict(zip(L1C_BANDS, dn + offset, strict=True))
        item = write_item(
            folder,
            "2021-06-01",
            layers,
            "S2A_32TPS_20210601_0_L1C",
            {"s2:processing_baseline": baseline},
        )
        scenes.save_item(folder, item | {"collection": "sentinel-2-l1c"})
        return write_catalog(folder)

    old = classify(l1c(tmp_path / "old", "03.01", 0), mask="s2cloudless")
    assert 0.1 < (old == 1).mean() < 0.9
    assert_array_equal(classify(l1c(tmp_path / "new", "05.00", 1000), mask="s2cloudless"), old)
    write_item(tmp_path / "l2a", "2021-06-01", {"red": dn[3]})
    with pytest.raises(InputError, match="--l1c-source"):
        classify(write_catalog(tmp_path / "l2a"), mask="s2cloudless")
    assert_array_equal(
        classify(tmp_path / "l2a", mask="s2cloudless", l1c_source=tmp_path / "new"), old
    )


@pytest.fixture
def stripes(tmp_path):
    """Eight columns with every combination of cloud in SCL, QA60 and CLDPRB."""
    bits = np.indices((8, 8))[1] >> np.arange(3)[:, None, None] & 1
    layers = [flat(500, (8, 8)), 4 + 5 * bits[0], 1024 * bits[1], 39 + bits[2]]
    return write_raster(
        tmp_path / "S2_L2A_2021-06-01.tif",
        np.array(layers, "uint16"),
        ["B4", "SCL", "QA60", "MSK_CLDPRB"],
    )


@pytest.mark.parametrize(
    ("combine", "kept"), [("any", [0]), ("majority", [0, 1, 2, 4]), ("all", range(7))]
)
def test_combining(run, classify, stripes, combine, kept):
    job = {"mask": ["scl", "qa60", "cldprb"], "combine": combine}
    assert_array_equal(np.flatnonzero(run(stripes, **job).count[0]), kept)
    assert_array_equal(np.flatnonzero(classify(stripes, **job)[0, 0] == 0), kept)


def test_a_fallback_says_which_mask_it_used(run, stripes):
    result = run(stripes, mask="s2cloudless|cldprb|none", bands="red")
    assert_array_equal(np.flatnonzero(result.count[0]), [0, 1, 2, 3])
    assert "Trying cldprb in its place" in result["warnings"][0]


def test_qa60_with_the_cirrus_band(classify, tmp_path):
    layers = np.array([[[500] * 4], [[0, 0, 1024, 2048]], [[20, 300, 20, 20]]], "uint16")
    path = write_raster(tmp_path / "L1C_2021-06-01.tif", layers, ["B4", "QA60", "B10"])
    assert classify(path, mask="qa60-b10").tolist() == [[[0, 2, 1, 2]]]


@pytest.mark.parametrize("chunk", [None, 17])
def test_specks_are_dropped_before_the_buffer_unless_it_is_zero(run, classify, tmp_path, chunk):
    scl = flat(4, dtype="uint8")
    scl[5, 5], scl[30:45, 30:45] = 9, 3
    write_item(tmp_path, "2021-06-01", {"red": flat(500), "scl": scl})
    job = {"source": write_catalog(tmp_path), "mask": "scl", "specks": 40, "chunk": chunk}
    disc = np.hypot(*np.ogrid[-2:3, -2:3]) <= 2
    expected = ndimage.distance_transform_edt(~ndimage.binary_opening(scl != 4, disc)) <= 3
    assert_array_equal(run(**job, buffer=30).count, ~expected)
    assert_array_equal(classify(**job, buffer=30)[0], 3 * expected)
    assert_array_equal(run(**job, buffer=0).count, scl == 4)


@pytest.mark.parametrize("chunk", [None, 20])
def test_shadows_are_projected_down_sun_onto_dark_ground(classify, tmp_path, chunk):
    qa60, nir = flat(0), flat(3000)
    qa60[40:50, 25:35] = 1024
    nir[22:28, 27:33] = nir[2:6, 27:33] = nir[55:60, 27:33] = 800  # near, too far, and up-sun
    sun = {"view:sun_azimuth": 180, "view:sun_elevation": 50}
    write_item(tmp_path, "2021-06-01", {"nir": nir, "qa60": qa60}, properties=sun)
    found = classify(write_catalog(tmp_path), mask="qa60", project_shadows=250, chunk=chunk)[0]
    expected = (qa60 > 0).astype("uint8")
    expected[22:28, 27:33] = 3
    assert_array_equal(found, expected)


@pytest.mark.parametrize(
    "name",
    ["S2A_13TDE_20231008_0_L2A", "S2B_20EPT_20250731_0_L2A", "LC09_L2SR_084082_20250722_02_T1"],
)
def test_the_suns_direction_matches_the_providers(data, name):
    item = scenes.recorded(data, name)
    time = datetime.fromisoformat(item["properties"]["datetime"]).astimezone(UTC)
    assert sun_azimuth(time, *scenes.inner_point(item)) == pytest.approx(
        item["properties"]["view:sun_azimuth"], abs=2.5
    )
