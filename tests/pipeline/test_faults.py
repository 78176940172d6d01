"""Faulty scenes and servers. Numbers are those of the field reports that they answer."""

import json
import random

import numpy as np
import pytest
from numpy.testing import assert_array_equal

from cloudfree.errors import CloudfreeError, InputError
from tests.support import scenes
from tests.support.results import reduced
from tests.support.web import Reply

JOB = {"bands": "red", "mask": "scl"}


def scene(day):
    return f"S2A_32TPS_202106{day:02}_0_L2A"


def truncate(path, share=0.6):
    path.write_bytes(path.read_bytes()[: int(path.stat().st_size * share)])


@pytest.fixture
def served(web):
    """A remote catalogue whose tiles lie beyond the first request, and its red values."""
    return f"{web.url}/catalog.json", scenes.write_series(web.root, shape=(192, 192))[1]


@pytest.mark.parametrize("remote", [False, True])
def test_22_a_missing_and_a_truncated_scene_are_skipped_and_named(run, web, served, remote):
    source = served[0] if remote else web.root
    (web.root / scene(2) / "red.tif").unlink()
    truncate(web.root / scene(4) / "red.tif")
    result = run(source, **JOB, chunk=96)
    assert_array_equal(result.image[0], reduced(np.nanmedian, served[1][[0, 2, 4]]))
    assert ("404" if remote else "missing") in result.skipped[scene(2)]
    assert "truncated" in result.skipped[scene(4)]
    assert "tried 3 times" in result.skipped[scene(4)]
    assert not remote or len(web.fetched(f"{scene(2)}/red")) >= 3
    assert scene(4) in (web.root.parent / "out0/report.html").read_text()
    with pytest.raises(CloudfreeError, match=f"--strict.*{scene(2)}"):
        run(source, **JOB, strict=True)


def test_a_scene_damaged_in_one_tile_is_left_out_of_every_chunk(run, web, served):
    path = web.root / scene(3) / "red.tif"
    path.write_bytes(path.read_bytes()[:-500] + bytes(500))
    result = run(web.root, **JOB, chunk=96)
    assert list(result.skipped) == [scene(3)]
    assert_array_equal(result.image[0], reduced(np.nanmedian, served[1][[0, 1, 3, 4]]))
    assert run(web.root, **JOB, chunk=96)["chunks"]["cached"] >= 3


def test_a_truncated_file_in_a_folder_is_skipped(run, tmp_path):
    for day in (1, 2, 3):
        path = scenes.write_raster(
            tmp_path / f"in/2021-06-0{day}.tif", scenes.noise(day), ["red"], driver="GTiff"
        )
    truncate(path)
    result = run(tmp_path / "in", mask="none")
    assert list(result.skipped) == ["2021-06-03"]
    assert result.count.max() == 2


def test_a_chunk_made_while_a_scene_was_faulty_is_not_kept_as_complete(run, web, served):
    def fault(request):
        return (
            Reply(500) if scene(3) in request.path and request.range and request.range[0] else None
        )

    web.intercept = fault
    assert list(run(served[0], **JOB).skipped) == [scene(3)]
    web.intercept = lambda request: None
    healed = run(served[0], **JOB)
    assert (healed.skipped, healed["chunks"]["computed"]) == ({}, 1)
    assert_array_equal(healed.image[0], reduced(np.nanmedian, served[1]))


def test_any_loss_shows_in_the_verdict_and_a_large_one_fails(run, ground, tmp_path):
    clearest = ground.bands[np.argmin(ground.cloud.mean((1, 2)))]
    days = [f"2021-{month}-{day:02}" for month in ("06", "07") for day in range(1, 30, 5)]
    names, job = ["B04", "B03", "B02", "B08"], {"mask": "none", "period": "month"}
    paths = [
        scenes.write_raster(tmp_path / f"in/S2_L2A_{day}.tif", clearest, names) for day in days
    ]

    def verdicts(lost):
        for path in paths[:lost]:
            path.write_bytes(path.read_bytes()[:9000])
        result = run(tmp_path / "in", **job)
        assert result["assessment"]["lost"] == lost / 12
        assert any("faulty" in each for each in result["assessment"]["advice"]) == bool(lost)
        return [each["assessment"]["verdict"] for each in result["products"]]

    assert [verdicts(lost) for lost in (0, 1, 3)] == [
        ["good"] * 2,
        ["fair", "good"],
        ["poor", "good"],
    ]
    with pytest.raises(CloudfreeError, match="4 of 12 scenes cannot be used"):
        verdicts(4)


def test_most_scenes_failing_fails_the_run(run, web, served, tmp_path):
    for day in (2, 3, 4):
        (web.root / scene(day) / "scl.tif").unlink()
    with pytest.raises(CloudfreeError, match="3 of 5 scenes cannot be used"):
        run(web.root, **JOB)
    assert not list(tmp_path.glob("out*/*"))


def test_23_a_scene_without_its_mask_is_never_taken_as_clear(run, web, served):
    scenes.write_item(web.root, "2021-06-09", {"red": scenes.flat(9000, (192, 192))})
    result = run(scenes.write_catalog(web.root), **JOB, rule="max")
    assert result.skipped == {scene(9): "it has no scl"}
    assert_array_equal(result.image[0], served[1].max(axis=0))


@pytest.mark.parametrize(
    "fault", ["25: a 503 at first", "26: a range cut short", "wrong bytes", "one in five"]
)
def test_25_26_passing_faults_lose_no_pixel(run, web, served, fault):
    seen, dice = set(), random.Random(0)

    def misbehave(request):
        first = request.method == "GET" and request.path not in seen
        if fault == "one in five":
            return Reply(dice.choice([429, 500, 503])) if dice.random() < 0.2 else None
        if first and fault.startswith("25"):
            seen.add(request.path)
            return Reply(503)
        if first and request.range and request.range[0]:
            seen.add(request.path)
            reply = web.file(request)
            return (
                Reply(206, reply.body, reply.headers, cut=10)
                if fault.startswith("26")
                else Reply(206, reply.body[:-1], reply.headers)
            )
        return None

    web.intercept = misbehave
    result = run(served[0], **JOB, strict=True)
    assert_array_equal(result.image[0], reduced(np.nanmedian, served[1]))


@pytest.mark.parametrize(
    ("options", "message"),
    [
        (
            {"start": "2022-01-01"},
            "--start 2022-01-01 removed all 2, which run from 2021-06-01 to 2021-06-02",
        ),
        ({"bbox": [20, 40, 21, 41]}, r"--bbox removed all 2, which lie in 10\.3"),
        ({"bbox": [46.9, 10.3, 47, 10.4]}, "longitude and latitude look swapped"),
        ({"max_cloud": 10}, "--max-cloud 10 removed all 2. The clearest has 40% cloud"),
        ({"sensor": "landsat-l2"}, "--sensor landsat-l2 removed all 2, which are sentinel2-l2a"),
        ({"bands": "swir16"}, "no scene has swir16. They have red"),
        ({"bands": "rde"}, "Did you mean 'red'"),
        ({"mask": "scl"}, "--mask scl needs scl"),
        ({"rule": "medain"}, "Did you mean 'median'"),
        ({"memory": "100MB"}, "--memory 100MB is too little"),
        ({"resolution": 0.0001}, "far finer|over the limit"),
        ({"max_size": 1e-6}, "raise --max-size"),
    ],
)
def test_the_error_says_which_option_left_nothing(run, tmp_path, options, message):
    for day, cover in ((1, 40), (2, 70)):
        scenes.write_item(
            tmp_path / "in",
            f"2021-06-0{day}",
            {"red": scenes.flat(500)},
            properties={"eo:cloud_cover": cover},
        )
    with pytest.raises(InputError, match=message):
        run(scenes.write_catalog(tmp_path / "in"), **{"mask": "none"} | options)


@pytest.mark.parametrize("trick", ["file://{}", "file:{}", "vrt", "redirect"])
def test_a_remote_catalogue_cannot_reach_a_local_file(run, web, served, tmp_path, trick):
    private = scenes.write_raster(tmp_path / "private.tif", scenes.flat(7777, (192, 192)))
    folder = web.root / scene(1)
    item = json.loads((folder / "item.json").read_text())
    if trick == "vrt":
        (folder / "red.tif").write_text(
            '<VRTDataset rasterXSize="192" rasterYSize="192"><VRTRasterBand dataType="UInt16" band="1"><SimpleSource>'
            f"<SourceFilename>{private}</SourceFilename></SimpleSource></VRTRasterBand></VRTDataset>"
        )
    elif trick == "redirect":
        away = Reply(302, headers={"Location": private.as_uri()})
        web.intercept = lambda request: away if f"{scene(1)}/red" in request.path else None
    else:
        item["assets"]["red"]["href"] = trick.format(private)
        scenes.save_item(web.root, item)
    result = run(served[0], **JOB, rule="max")
    assert list(result.skipped) == [scene(1)]
    assert result.image.max() < 7777
