"""A rerun does only the work that is missing, in a folder and on S3."""

import json
import os
import signal
import subprocess

import numpy as np
import pytest
from numpy.testing import assert_array_equal

from cloudfree.errors import CloudfreeError, InputError
from cloudfree.io.store import Store
from tests.support import scenes
from tests.support.results import bolzano_stack, read, reduced
from tests.support.servers import BIN, cloudfree, wait_until

JOB = {"bands": "red", "mask": "scl", "chunk": 32}


@pytest.fixture
def series(tmp_path):
    return scenes.write_series(tmp_path / "scenes")


def objects(store, kind):
    return {path: path.stat().st_mtime_ns for path in store.glob(f"{kind}/*/*")}


def test_a_second_run_computes_nothing(run, series):
    first, second = run(series[0], **JOB), run(series[0], **JOB)
    assert (first["chunks"], second["chunks"]) == (
        {"computed": 4, "cached": 0},
        {"computed": 0, "cached": 4},
    )
    assert_array_equal(second.image[0], reduced(np.nanmedian, series[1]))
    assert first["assessment"] == second["assessment"]


@pytest.mark.parametrize(
    ("kind", "computed"), [("composites", 1), ("counts", 1), ("masks", 0), ("evidence", 0)]
)
def test_a_deleted_object_costs_only_what_needs_it(run, series, tmp_path, kind, computed):
    first = run(series[0], **JOB)
    gone = min(objects(tmp_path / "store", kind))
    gone.unlink()
    before = objects(tmp_path / "store", "evidence")
    second = run(series[0], **JOB)
    assert second["chunks"]["computed"] == computed
    assert objects(tmp_path / "store", "evidence") == before
    assert_array_equal(second.image, first.image)


def test_damaged_objects_are_made_again(run, series, tmp_path):
    run(series[0], **JOB)
    for number, path in enumerate(sorted((tmp_path / "store").glob("*/*/*"))):
        raw = path.read_bytes()
        path.write_bytes([raw[: len(raw) // 2], raw[:-1] + bytes([raw[-1] ^ 1]), b""][number % 3])
    assert_array_equal(run(series[0], **JOB).image[0], reduced(np.nanmedian, series[1]))


def test_a_changed_file_is_noticed_even_with_its_size_and_time_kept(run, tmp_path):
    def write(value):
        return scenes.write_raster(
            tmp_path / "in/2021-06-01.tif",
            scenes.flat(value),
            ["red"],
            compress="none",
            predictor=1,
        )

    before = write(500).stat()
    assert run(tmp_path / "in", mask="none").values() == {(500,)}
    os.utime(write(600), ns=(before.st_atime_ns, before.st_mtime_ns))
    assert run(tmp_path / "in", mask="none").values() == {(600,)}


def test_a_changed_remote_file_is_noticed(run, web):
    for value in (500, 600):
        scenes.write_item(web.root, "2021-06-01", {"red": scenes.flat(value)})
        scenes.write_catalog(web.root)
        assert run(f"{web.url}/catalog.json", mask="none").values() == {(value,)}


def test_a_new_buffer_classifies_nothing_and_a_new_scene_only_itself(run, series, tmp_path):
    run(series[0], **JOB)
    before = objects(tmp_path / "store", "evidence")
    assert run(series[0], **JOB, buffer=200)["chunks"]["computed"] == 4
    assert objects(tmp_path / "store", "evidence") == before
    corner = {"red": scenes.flat(9, (32, 32)), "scl": scenes.flat(4, (16, 16), "uint8")}
    scenes.write_item(series[0].parent, "2021-06-09", corner)
    assert run(scenes.write_catalog(series[0].parent), **JOB)["chunks"] == {
        "computed": 1,
        "cached": 3,
    }
    assert len(objects(tmp_path / "store", "evidence")) == len(before) + 1


def test_no_block_is_fetched_twice_or_when_overcast(run, web):
    scl = scenes.flat(4, (256, 256), "uint8")
    scl[:128, :128] = 9
    red = scenes.noise(1, (512, 512))
    scenes.write_item(web.root, "2021-06-01", {"red": red, "scl": scl}, driver="COG", blocksize=256)
    scenes.write_catalog(web.root)
    first = run(f"{web.url}/catalog.json", bands="red", mask="scl", chunk=200)
    ranges = [request.range for request in web.fetched("red.tif")]
    assert len(ranges) == len(set(ranges)) == 1 + 3  # the header, and three of four tiles
    assert first["download_bytes"] == sum(each.sent for each in web.fetched())
    assert_array_equal(first.image[0, 256:], red[256:])
    web.log.clear()
    other_rule = run(f"{web.url}/catalog.json", bands="red", mask="scl", rule="max")
    assert (other_rule["chunks"]["computed"], other_rule["download_bytes"], web.fetched()) == (
        1,
        0,
        [],
    )


def test_store_and_output_on_s3(run, series, s3, s3_server, tmp_path):
    on_s3 = {"store": f"{s3}/store", "out": f"{s3}/out", **JOB}
    first, files = run(series[0], **on_s3), s3_server.files
    assert first.product["image"].startswith(f"{s3}/out/")
    assert run(series[0], **on_s3)["chunks"] == {"computed": 0, "cached": 4}
    files.rm(files.find(f"{s3}/store/composites")[0])
    assert run(series[0], **on_s3)["chunks"] == {"computed": 1, "cached": 3}
    files.get(first.product["image"], str(tmp_path / "image.tif"))
    assert_array_equal(read(tmp_path / "image.tif")[0], reduced(np.nanmedian, series[1]))
    assert json.loads(files.cat(f"{s3}/out/summary.json"))["chunks"]["computed"] == 1
    again = run(f"{s3}/out/catalog.json", mask="none")
    assert_array_equal(again.image, read(tmp_path / "image.tif"))


def test_a_wrong_s3_key_is_bad_input_and_is_not_shown(run, series, s3, monkeypatch):
    monkeypatch.setenv("AWS_SECRET_ACCESS_KEY", "not-the-secret")
    with pytest.raises(InputError, match="the store s3://") as caught:
        run(series[0], store=f"{s3}/store", **JOB)
    assert "not-the-secret" not in str(caught.value)


def test_a_store_that_is_down_fails_the_run(run, series, tmp_path):
    import s3fs

    s3fs.S3FileSystem.clear_instance_cache()
    with pytest.raises(CloudfreeError, match="Cannot reach the store s3://down/store") as caught:
        run(series[0], store="s3://down/store", **JOB)
    assert not isinstance(caught.value, InputError)
    assert not list(tmp_path.glob("out*/*"))


def test_a_store_of_a_later_format_is_refused(tmp_path):
    (tmp_path / "cloudfree-store.json").write_text('{"format": 2}')
    with pytest.raises(InputError, match="has format 2"):
        Store(str(tmp_path)).prepare()


def test_a_rerun_after_kill_9_gives_the_same_pixels(bolzano, tmp_path):
    arguments = [
        "composite",
        "--no-track",
        "--source",
        bolzano,
        "--mask",
        "scl",
        "--chunk",
        "64",
        "--json",
        "--store",
        tmp_path / "store",
        "--out",
        tmp_path / "out",
    ]
    with subprocess.Popen([BIN / "cloudfree", *arguments]) as process:
        wait_until(lambda: len(objects(tmp_path / "store", "counts")) >= 5, "some chunks")
        process.send_signal(signal.SIGKILL)
    assert not (tmp_path / "out/summary.json").exists()
    summary = json.loads(cloudfree(*arguments).stdout)
    assert 0 < summary["chunks"]["cached"] < 64
    assert_array_equal(
        read(summary["products"][0]["image"]), reduced(np.nanmedian, bolzano_stack(bolzano))
    )
