"""A store that keeps to its limit, and a disk that is too small."""

import os
import shutil
import threading
import time
from collections import Counter

import numpy as np
import pytest
from numpy.testing import assert_array_equal

from cloudfree.errors import InputError
from cloudfree.io import size_limit
from cloudfree.io.folder import Folder
from cloudfree.io.limits import RunLimits
from cloudfree.io.store import Store, make_key
from cloudfree.rasters.remote_files import Copy
from tests.support import scenes
from tests.support.results import reduced
from tests.support.web import Reply

JOB = {"bands": "red", "mask": "scl", "chunk": 256}


def held(folder):
    sizes = (os.lstat(each).st_size for each in folder.rglob("*") if each.is_file())
    return sum(sizes)


@pytest.fixture
def large(web):
    """Six passes of 1536 px in blocks of 256, which are 24 MB to fetch, and their median."""
    reds = np.stack([scenes.noise(day, (1536, 1536)) for day in range(6)])
    for day, red in enumerate(reds, start=1):
        layers = {"red": red, "scl": scenes.flat(4, (768, 768), "uint8")}
        scenes.write_item(web.root, f"2021-06-0{day}", layers, blockxsize=256, blockysize=256)
    scenes.write_catalog(web.root)
    return f"{web.url}/catalog.json", reduced(np.nanmedian, reds)


@pytest.fixture
def peaks(monkeypatch, tmp_path):
    """The store's size after each write to it."""
    sizes, write, delete, still = [], Folder.write, Folder.delete, threading.Lock()

    # If files came and went while they were being added up, the sum would be of no one moment.
    def measured(folder, *arguments):
        with still:
            write(folder, *arguments)
            sizes.append(held(tmp_path / "store"))

    def deleted(folder, name):
        with still:
            delete(folder, name)

    monkeypatch.setattr(Folder, "write", measured)
    monkeypatch.setattr(Folder, "delete", deleted)
    return sizes


def test_many_writes_at_once_keep_to_the_limit(tmp_path, peaks, monkeypatch):
    write, store = Folder.write, limited(tmp_path / "store", 1_000_000)
    monkeypatch.setattr(Folder, "write", lambda *given: time.sleep(0.05) or write(*given))
    store.limits.map(lambda n: store.put(make_key("blocks", n), {}, bytes(100_000)), range(32), 32)
    assert 800_000 < max(peaks) <= 1_000_000


def test_a_job_far_over_the_limit_stays_under_it_and_fetches_no_block_twice(
    run, web, large, peaks, tmp_path
):
    result = run(large[0], **JOB, store_limit="4MB")
    assert_array_equal(result.image[0], large[1])
    assert result["download_bytes"] > 20e6
    assert 3e6 < max(peaks) <= 4e6
    assert max(Counter((each.path, each.range) for each in web.fetched()).values()) == 1
    assert result["warnings"] == []
    assert not (tmp_path / "out0/.cloudfree-work").exists()


def test_a_limit_under_one_chunks_blocks_gives_the_same_pixels_and_a_warning(run, large, peaks):
    result = run(large[0], **JOB | {"chunk": 1024}, store_limit="3MB")
    assert_array_equal(result.image[0], large[1])
    assert max(peaks) <= 3e6
    assert "larger --store-limit" in result["warnings"][0]


def test_results_over_the_limit_outlast_a_failed_run(run, web, large, tmp_path):
    own = JOB | {"store_limit": "4MB", "out": tmp_path / "out"}
    web.intercept = lambda request: Reply(503) if len(web.log) > 150 else None
    with pytest.raises(Exception, match="throttling or down"):
        run(large[0], **own, max_wait="0")
    web.intercept = lambda request: None
    result = run(large[0], **own)
    assert result["chunks"]["cached"] > 0
    assert_array_equal(result.image[0], large[1])


def filled(folder, kinds, size=100_000):
    """A store with one object of each of these kinds, the first the oldest. Returns their paths."""
    store, paths = Store(str(folder)), []
    for age, kind in enumerate(kinds):
        store.put(key := make_key(kind, age), {}, bytes(size))
        paths.append(folder / key)
        os.utime(paths[-1], (when := time.time() - 1000 + age, when))
    return paths


def test_fetched_objects_go_first_and_the_oldest_of_them_first(tmp_path):
    paths = filled(tmp_path, ["composites", "downloads", "blocks", "masks", "blocks", "blocks"])
    (tmp_path / "notes.txt").write_bytes(bytes(900_000))
    store = limited(tmp_path, 700_000)
    store.put(make_key("blocks", "new"), {}, bytes(100_000))
    assert [path.exists() for path in paths] == [True, False, True, True, True, True]
    Copy("ab" * 16, store).write([bytes(350_000)])
    assert [path.exists() for path in paths] == [True, False, False, True, False, False]
    assert (tmp_path / "notes.txt").exists()


def test_what_is_released_goes_first_and_then_the_least_recently_used(tmp_path):
    store, keys = limited(tmp_path, 550_000), [make_key("blocks", n) for n in range(7)]
    limits = store.limits
    store.put(result := make_key("composites", 0), {}, bytes(100_000))
    for key in keys[:4]:
        store.put(key, {}, bytes(100_000))
    assert store.has(keys[0])
    size_limit.size_limit(limits, store.url).release([keys[3]])
    gone = []
    for key in keys[4:]:
        store.put(key, {}, bytes(100_000))
        gone += [each for each in keys[:4] if each not in gone and not (tmp_path / each).exists()]
    assert gone == [keys[3], keys[1], keys[2]]
    assert store.has(result)


def test_a_store_over_the_default_is_cut_down_only_at_the_users_word(
    run, large, tmp_path, monkeypatch
):
    monkeypatch.setattr(size_limit, "MOST_BY_DEFAULT", 4_000_000)
    older = filled(tmp_path / "store", ["blocks"] * 8, 1_000_000)
    for end in ("2021-06-02", "2021-06-03"):
        result = run(large[0], **JOB | {"chunk": 512}, end=end)
        assert "8.0 MB of older objects are left alone" in result["warnings"][0]
        assert all(path.exists() for path in older)
        assert held(tmp_path / "store") <= 12e6
    run(large[0], **JOB | {"chunk": 512}, end="2021-06-02", store_limit="5MB")
    assert held(tmp_path / "store") <= 5e6


def test_an_output_that_cannot_fit_is_refused_before_the_work(
    run, web, large, monkeypatch, tmp_path
):
    usage = shutil.disk_usage(tmp_path)
    monkeypatch.setattr(shutil, "disk_usage", lambda path: usage._replace(free=9_000_000))
    # 1536 px of int16 are 4.7 MB, and the draft has overviews and the count too.
    with pytest.raises(
        InputError,
        match=r"needs about .*MB for the output, 12.6 MB for its drafts.*9.0 MB are free",
    ):
        run(large[0], **JOB)
    assert not list(tmp_path.glob("store/composites/*")) + list(tmp_path.glob("out0/*"))


@pytest.mark.parametrize(("value", "message"), [("300", "with a unit"), ("5kB", "at least 1MB")])
def test_a_limit_that_makes_no_sense_is_refused(run, tmp_path, value, message):
    with pytest.raises(InputError, match=f"--store-limit.*{message}"):
        run(tmp_path, store_limit=value)


def test_what_a_clusters_workers_wrote_is_counted_once_they_have_fetched_much(tmp_path):
    limit = size_limit.SizeLimit(Folder(str(tmp_path), "store"), 1_000_000)
    paths = filled(tmp_path, ["blocks"] * 15)
    limit.catch_up(1_500_000)
    assert [path.exists() for path in paths] == [False] * 8 + [True] * 7


def test_a_buckets_limit_does_not_cut_down_the_default_store(tmp_path, monkeypatch):
    monkeypatch.setenv("CLOUDFREE_HOME", str(tmp_path))
    paths = filled(tmp_path / "store", ["blocks"] * 15)
    store = limited("s3://bucket/store", 1_000_000)
    Copy("ab" * 16, store).write([bytes(350_000)])
    assert all(path.exists() for path in paths)


def limited(url, size):
    return Store(str(url), RunLimits(0, str(url), size))
