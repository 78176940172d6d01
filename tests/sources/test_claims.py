"""Scales, offsets, fills and codes that files get wrong, made from real pixels."""

import re
import shutil
from typing import get_args

import numpy as np
import pytest
from numpy.testing import assert_allclose, assert_array_equal

from cloudfree.errors import InputError
from cloudfree.jobs.selection import Coding
from cloudfree.rasters.remote_files import forget_heads
from cloudfree.sensors.codings import OF_PRODUCTS
from tests.support import scenes
from tests.support.results import NODATA
from tests.support.scenes import write_raster

S2, OLI, COMMON = (
    ["B4", "B3", "B2", "B8"],
    ["B4", "B3", "B2", "B5"],
    ["red", "green", "blue", "nir"],
)


@pytest.fixture
def write(tmp_path, ground):
    def written(name, bands, names, quality=None, **profile):
        for at, day in enumerate(ground.days[: len(bands)]):
            stack = [*bands[at], *([] if quality is None else [quality[at].astype(bands.dtype)])]
            write_raster(tmp_path / "in" / f"{name}_{day}.tif", stack, names, **profile)
        return tmp_path / "in"

    return written


def collection_2(bands):
    return np.rint((bands / 1e4 + 0.2) / 2.75e-5).astype("uint16")


def advised(error):
    """The first --scale and --offset that a refusal names."""
    flags = re.findall(r"--(scale|offset) (-?[\d.]*\d)", str(error.value))
    return dict(reversed(flags))


@pytest.mark.parametrize(
    ("name", "names", "stored", "profile"),
    [
        ("S2_L2A", S2, lambda b: (b / 1e4).astype("f4"), {"scales": 1e-4, "offsets": -0.1}),
        ("LC08_SR", COMMON, lambda b: b / 1e4, {"scales": 2.75e-5, "offsets": -0.2}),
        ("S2_L2A", S2, lambda b: b.astype("u2"), {"tags": {"BOA_ADD_OFFSET": "-1000"}}),
        ("S2_L2A", S2, lambda b: b.astype("u2"), {"scales": 1e-4, "offsets": -0.1}),
        ("S2_L2A", S2, lambda b: b + 1000, {}),
        ("S2_L2A", S2, lambda b: ((b + 1000) / 1e4).astype("f4"), {}),
        ("LC08_C02_T1_L2", OLI, lambda b: b.astype("u2"), {}),
        ("LC08_C02_T1_L2", OLI, lambda b: b, {"scales": 2.75e-5, "offsets": -0.2}),
    ],
)
def test_a_plainly_wrong_scale_or_offset_is_corrected_in_cloudy_scenes_too(
    planned, write, ground, name, names, stored, profile
):
    found = planned(write(name, stored(ground.bands), names, **profile))
    assert_array_equal(found.bands, ground.bands)
    assert re.search("not applied|is read as|was removed", found.said)


@pytest.mark.parametrize(
    ("name", "names", "stored"),
    [
        ("S2_L2A", S2, lambda b: np.rint(b.clip(max=9990) * 6.5535).astype("u2")),
        ("scene", COMMON, collection_2),
        ("S2_L2A", S2, lambda b: np.rint(b / 10).astype("u2")),
        ("S2_L2A", S2, lambda b: b[:1] * 0 + b[np.argmin(b[:, 2].mean((1, 2)))] + 1000),
    ],
)
def test_a_doubtful_one_stops_the_job_and_its_advice_gives_the_right_pixels(
    planned, write, ground, name, names, stored
):
    values = stored(ground.bands)
    folder = write(name, values, names)
    with pytest.raises(InputError) as refusal:
        planned(folder)
    right = values - 1000 if len(values) == 1 else ground.bands
    assert_allclose(
        planned(folder, **advised(refusal)).bands.clip(max=9990), right.clip(max=9990), atol=5
    )


def test_scenes_with_and_without_the_offset_are_each_read_rightly(planned, tmp_path, ground):
    for at, day in enumerate(ground.days):
        for year, offset in ((2021, 0), (2023, 1000)):
            path = tmp_path / f"in/S2_L2A_{day.replace(year=year)}.tif"
            write_raster(path, ground.bands[at] + offset, S2)
    assert_array_equal(planned(tmp_path / "in").bands, [*ground.bands, *ground.bands])


def test_one_item_that_lies_is_corrected_and_no_other(planned, web, ground):
    clearest = np.argsort(ground.cloud.mean((1, 2)))[0]
    for at, day in enumerate(ground.days):
        red = ground.bands[at, 0].astype("u2") + np.uint16(1000 * (at != clearest))
        scenes.write_item(
            web.root, str(day), {"red": red}, properties={"s2:processing_baseline": "05.00"}
        )
    scenes.write_catalog(web.root)
    assert_array_equal(planned(f"{web.url}/catalog.json").bands, ground.bands[:, :1])


@pytest.mark.parametrize("kind", ["desert", "snow", "water", "haze"])
def test_ground_that_only_looks_wrong_is_left_alone(planned, write, ground, kind):
    texture = np.random.default_rng(0).normal(1, 0.04, ground.bands.shape)
    colour = {
        "desert": (4200, 2900, 1600, 4900),
        "snow": (9000, 9300, 9500, 8000),
        "water": (40, 200, 300, 10),
    }
    bands = (texture * np.reshape(colour.get(kind, (0,) * 4), (4, 1, 1))).astype("int16")
    if kind == "haze":  # over one scene of many
        bands = ground.bands.copy()
        clearest = np.argmin(ground.cloud.mean((1, 2)))
        bands[clearest] = (
            0.6 * bands[clearest] + 1100
        )  # it hides some of the ground, as real haze does
    assert_array_equal(planned(write("S2_L2A", bands, S2)).bands, bands)


@pytest.mark.parametrize("centre", [np.nan, 6.5535, 2.5])
def test_an_empty_or_saturated_block_decides_nothing(planned, write, ground, centre):
    right = np.tile(ground.bands[:2], (1, 1, 12, 12))
    floats = (right / 1e4).astype("f4")
    floats[..., 256:512, 256:512] = centre
    found = planned(write("S2_L2A", floats, S2, scales=1e-4, blockxsize=256, blockysize=256))
    assert_array_equal(found.bands[..., :256], right[..., :256])


@pytest.mark.parametrize(
    ("dtype", "fills", "tag"),
    [
        ("int16", (-10000, -32768), None),
        ("int16", (-999, 0), -9999),
        ("int16", (32767, -28672), 0),
        ("uint16", (0, 65535), None),
        ("float32", (-3.4e38, -1), np.nan),
        ("float32", (9.97e36, -0.9999), None),
    ],
)
def test_untagged_fill_values_are_gaps(planned, write, ground, dtype, fills, tag):
    bands = (ground.bands / (1e4 if dtype == "float32" else 1)).astype(dtype)
    bands[..., :9, :], bands[..., -9:, :] = fills
    found = planned(write("scene", bands, COMMON, nodata=tag)).bands
    assert (found[..., :9, :] == NODATA).all() and (found[..., -9:, :] == NODATA).all()
    assert_array_equal(found[..., 9:-9, :], ground.bands[..., 9:-9, :])


def test_a_fill_that_no_sample_met_is_a_gap_too(planned, write, ground):
    bands = ground.bands.copy()
    bands[3, :, 1, 1] = -20000
    assert (planned(write("scene", bands, COMMON)).bands[3, :, 1, 1] == NODATA).all()


@pytest.mark.parametrize(
    ("name", "layer", "codes"),
    [
        ("LC08", "QA_PIXEL", (21824, 22280, 23888)),
        ("LC08", "pixel_qa", (21824, 22280, 23888)),
        ("LC08", "QA_PIXEL", (322, 480, 328)),
        ("LC08", "pixel_qa", (66, 224, 72)),
        ("LC08", "BQA", (2720, 2800, 2976)),
        ("LC08", "Fmask", (0, 4, 2)),
        ("LC08", "Fmask", (1, 2, 3)),
        ("LC08", "Fmask", (64, 66, 72)),
        ("HLS.L30", "Fmask", (0, 2, 8)),
        ("HLS.L30", "Fmask", (1, 2, 3)),
        ("S2_L2A", "fmask", (0, 4, 2)),
    ],
)
def test_a_quality_layer_is_read_by_its_codes_and_not_its_name(
    planned, write, ground, name, layer, codes
):
    sensor = {"sensor": "landsat-8"} if name == "LC08" else {}
    quality = ground.coded(*codes)
    quality[:, :3, :9] = codes[2]
    folder = write(name, ground.bands.astype("u2"), [*COMMON, layer], quality)
    found = planned(folder, mask="qa", **sensor)
    assert_array_equal(
        found.classes, np.select([quality == codes[1], quality == codes[2]], [1, 3], 0)
    )
    assert_array_equal(found.bands, ground.bands)


@pytest.mark.parametrize(("scale", "offset"), [(1e-4, 0), (2.75e-5, -0.2)])
def test_codes_that_were_scaled_with_the_bands_are_restored(planned, write, ground, scale, offset):
    quality = ground.coded(21824, 22280, 23888) * scale + offset
    folder = write("LC08", (ground.bands / 1e4).astype("f4"), [*COMMON, "QA_PIXEL"], quality)
    assert_array_equal(planned(folder, mask="qa").classes, ground.classes)


def test_blended_codes_are_no_observation(planned, write, ground):
    scl = np.full(ground.scl.shape, 4.0)
    scl[:, :20] = 6.5  # half way to cloud, and not water
    found = planned(write("S2", ground.bands.astype("f4"), [*S2, "SCL"], scl), mask="qa")
    assert (found.classes[:, :20] == 255).all() and not found.classes[:, 20:].any()
    assert "nearest neighbour" in found.said


def test_unknown_codes_stop_the_job_until_they_are_named(planned, write, ground):
    folder = write("LC08", ground.bands, [*COMMON, "QA_PIXEL"], ground.coded(4096, 4104, 4112))
    with pytest.raises(InputError, match=r"4096.*--qa-codes landsat-c2"):
        planned(folder, mask="qa")
    assert_array_equal(planned(folder, mask="qa", qa_codes="landsat-c2").classes, ground.classes)
    shutil.rmtree(folder)
    with pytest.raises(InputError, match="scl layer"):
        planned(
            write("S2", ground.bands, [*S2, "SCL"], ground.scl * 100 + 50),
            mask="qa",
            sensor="sentinel2-l2a",
        )


def test_the_check_costs_a_remote_job_no_block(run, web, monkeypatch, tmp_path):
    for day in range(1, 4):
        scl = scenes.flat(9 if day == 1 else 4, (384, 384), "uint8")
        layers = {
            "red": scenes.noise(day, (768, 768)),
            "nir": scenes.noise(9, (768, 768)),
            "scl": scl,
        }
        scenes.write_item(web.root, f"2021-06-0{day}", layers, blockxsize=256, blockysize=256)
    scenes.write_catalog(web.root)
    job = {"mask": "scl", "bbox": (10.32, 46.92, 10.34, 46.94)}
    result = run(f"{web.url}/catalog.json", **job)
    with_check = {(each.path, each.range) for each in web.fetched()}
    assert result["download_bytes"] > 0
    web.log.clear()
    forget_heads()
    monkeypatch.setattr("cloudfree.sources.checks.opening._look", lambda case, reading: None)
    assert (
        run(f"{web.url}/catalog.json", **job, store=tmp_path / "other")["download_bytes"]
        == result["download_bytes"]
    )
    assert with_check == {(each.path, each.range) for each in web.fetched()}


def test_a_catalogues_scale_must_suit_the_data_type(planned, tmp_path):
    red = scenes.noise(0, high=250, low=9).astype("uint8")
    scenes.write_item(tmp_path / "in", "2021-06-01", {"red": red})
    with pytest.raises(InputError, match=r"--scale 0\.0039") as refusal:
        planned(scenes.write_catalog(tmp_path / "in"))
    assert_allclose(planned(tmp_path / "in", **advised(refusal)).bands[0, 0], red / 0.0255, atol=1)


def test_a_layer_that_the_job_does_not_read_cannot_stop_it(planned, write, ground):
    found = planned(write("S2", ground.bands, [*S2, "SCL"], ground.scl * 100 + 50))
    assert (found.said, found.bands.tolist()) == ("", ground.bands.tolist())


def test_the_flag_takes_every_coding():
    assert get_args(Coding) == tuple(each.name for each in OF_PRODUCTS)


@pytest.mark.parametrize("red", [(1200, 1201), (1000, 3000)])
def test_ground_that_is_only_called_vegetation_proves_no_offset(planned, tmp_path, red):
    bands = [scenes.noise(0, low=red[0], high=red[1]), scenes.flat(3000), scenes.flat(4)]
    for day in range(1, 5):
        write_raster(tmp_path / f"in/2023-06-0{day}.tif", bands, ["B4", "B8", "SCL"])
    assert_array_equal(planned(tmp_path / "in").bands[0], bands[:2])
