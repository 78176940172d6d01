"""Things that go wrong while a job runs. None may lose a result or change a pixel."""

import json
import os
import shutil
import subprocess
import threading
from concurrent.futures import ThreadPoolExecutor

import numpy as np
import pytest
from numpy.testing import assert_array_equal

from cloudfree.errors import CloudfreeError, InputError
from cloudfree.io.store import Store, prune
from tests.support import scenes
from tests.support.results import read, reduced
from tests.support.servers import cloudfree, wait_until

JOB = {"mask": "scl", "chunk": 64}


@pytest.fixture
def series(tmp_path):
    catalog, reds = scenes.write_series(tmp_path / "scenes", shape=(256, 256))
    return catalog, reduced(np.nanmedian, reds)


def contents(folder):
    return {path: path.read_bytes() for path in folder.rglob("*") if path.is_file()}


def test_a_late_scene_is_the_only_download_and_its_month_the_only_work(run, web, tmp_path):
    def add(day):
        scenes.write_item(
            web.root, f"2021-{day}", {"red": scenes.noise(int(day[-1])), "scl": scenes.flat(4)}
        )
        scenes.write_catalog(web.root)

    for day in ("05-01", "05-06", "06-01"):
        add(day)
    job = {"mask": "scl", "period": "month", "out": tmp_path / "out", "look_back": 0}
    run(f"{web.url}/catalog.json", start="2021-05", end="2021-06", **job)
    may = (tmp_path / "out/median_2021-05.tif").stat().st_mtime_ns
    add("06-06")
    web.log.clear()
    assert run(f"{web.url}/catalog.json", start="2021-05", end="2021-06", **job)["chunks"] == {
        "computed": 1,
        "cached": 1,
    }
    assert {request.path.split("_")[2] for request in web.fetched()} == {"20210606"}
    assert (tmp_path / "out/median_2021-05.tif").stat().st_mtime_ns == may
    (tmp_path / "out/median_2021-06.tif").write_bytes(b"cut short")
    assert run(f"{web.url}/catalog.json", start="2021-06", end="2021-06", **job).image.shape == (
        1,
        64,
        64,
    )
    assert "median_2021-05.json" in (tmp_path / "out/catalog.json").read_text()


def test_s3_restarted_mid_write(run, series, s3, s3_server):
    with ThreadPoolExecutor(1) as pool:
        running = pool.submit(run, series[0], store=f"{s3}/store", **JOB)
        wait_until(lambda: s3_server.files.find(f"{s3}/store/counts"), "a chunk")
        s3_server.stop()
        assert not running.done()
        s3_server.start()
        assert_array_equal(running.result().image[0], series[1])


def test_two_identical_runs_at_once_beside_a_pruner(run, series, tmp_path):
    stop, store = threading.Event(), Store(str(tmp_path / "store"))
    store.prepare()

    def keep_pruning():
        pruned = 0
        while not stop.wait(0.3):
            pruned += prune(store, most_bytes=0)["pruned"]["objects"]
        return pruned

    with ThreadPoolExecutor(3) as pool:
        pruner = pool.submit(keep_pruning)
        try:
            results = list(
                pool.map(lambda _: run(series[0], out=tmp_path / "out", **JOB), range(2))
            )
        finally:
            stop.set()
    assert pruner.result() > 0
    assert_array_equal(results[0].image[0], series[1])
    assert not list((tmp_path / "out").glob(".cloudfree-staging*"))


@pytest.mark.parametrize("full", ["out", "store"])
def test_a_full_disk_leaves_the_last_good_product(run, series, tmp_path, monkeypatch, full):
    # As if the disk filled up after the check at the run's start.
    usage = shutil.disk_usage(tmp_path)
    monkeypatch.setattr(shutil, "disk_usage", lambda path: usage)
    disk = tmp_path / "disk"
    disk.mkdir()
    if subprocess.run(
        ["mount", "-t", "tmpfs", "-o", "size=4m", "tmpfs", disk], capture_output=True
    ).returncode:
        pytest.skip("mounting a small disk needs root")
    try:
        places = {"out": tmp_path / "out", "store": tmp_path / "store", full: disk / full}
        run(series[0], mask="scl", **places)
        good, room = contents(places["out"]), os.statvfs(disk)
        (disk / "ballast").write_bytes(bytes(room.f_bavail * room.f_frsize - 60_000))
        with pytest.raises(CloudfreeError, match=r"Cannot write to the .*: the disk is full"):
            run(series[0], mask="scl", rule="max,median", **places)
        assert contents(places["out"]) == good
        (disk / "ballast").unlink()
        assert_array_equal(
            read(run(series[0], mask="scl", rule="max,median", **places)["products"][1]["image"])[
                0
            ],
            series[1],
        )
    finally:
        subprocess.run(["umount", "--lazy", disk], check=True)


def test_pruning_touches_only_the_stores_own_objects(run, series, tmp_path):
    store = tmp_path / "store"
    run(series[0], out=store / "results", **JOB)
    (store / "masks/notes.txt").write_text("mine")
    kept, old = contents(store / "results"), sorted(store.glob("composites/*/*"))[:5]
    for path in old:
        os.utime(path, (0, 0))
    usage = json.loads(cloudfree("store", "--store", store, "--older-than", "30d", "--json").stdout)
    assert (usage["pruned"]["objects"], usage["kinds"]["composites"]["objects"]) == (5, 11)
    assert (
        prune(Store(str(store)), most_bytes=50_000, dry_run=True)["bytes"]
        <= 50_000
        < prune(Store(str(store)))["bytes"]
    )
    assert list(prune(Store(str(store)), most_bytes=0)["kinds"]) == ["plans"]
    assert (contents(store / "results"), (store / "masks/notes.txt").read_text()) == (kept, "mine")
    with pytest.raises(InputError, match="not a cloudfree store"):
        prune(Store(str(tmp_path)), older_than=0)
