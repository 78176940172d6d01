"""Several chunks in one task."""

import threading
import time
from collections import Counter
from concurrent.futures import ThreadPoolExecutor

import numpy as np
import pytest
from hypothesis import given
from hypothesis import strategies as st
from numpy.testing import assert_array_equal

from cloudfree.geo.grid import Window
from cloudfree.running.batches import SharedWork, batches
from cloudfree.running.lineage import call_here
from cloudfree.steps import Subset
from tests.support import scenes
from tests.support.results import read, reduced
from tests.support.servers import call, wait_until


def subsets(count, period=0):
    return [Subset(period, Window(0, n, 1, n + 1)) for n in range(count)]


@given(st.lists(st.integers(0, 40), max_size=3), st.integers(1, 8), st.integers(1, 9))
def test_each_chunk_is_in_one_batch_apart_from_those_that_start_with_it(counts, size, at_once):
    periods = [subsets(count, period) for period, count in enumerate(counts)]
    every = [subset for period in periods for subset in period]
    found = batches(every, size, at_once)
    assert sorted(subset for batch in set(found.values()) for subset in batch) == every
    for subset, batch in found.items():
        assert subset in batch and len(batch) <= size
        assert {each.period for each in batch} == {subset.period}
    for period in periods:
        for start in range(len(period)):
            together = period[start : start + at_once]
            assert len({found[subset] for subset in together}) == len(together)


def test_shared_work_is_done_once_and_before_anyone_goes_on():
    shared, every, done = SharedWork(), subsets(30), []

    def work(batch):
        time.sleep(0.002)
        done.extend(batch)

    def need(first):
        shared.complete("classify", every[first : first + 11], work, 4)
        return set(every[first : first + 11]) <= set(done)

    with ThreadPoolExecutor(6) as pool:
        assert all(pool.map(need, range(0, 30, 2)))
    assert sorted(done) == every


def test_work_that_fails_in_one_thread_is_taken_up_by_one_that_waits():
    shared, began, done = SharedWork(), threading.Event(), []

    def fail(batch):
        began.set()
        time.sleep(0.05)
        raise OSError("gone")

    with ThreadPoolExecutor(1) as pool:
        failing = pool.submit(shared.complete, "mask", subsets(3), fail, 8)
        began.wait()
        shared.complete("mask", subsets(3), done.extend, 8)
    with pytest.raises(OSError, match="gone"):
        failing.result()
    assert done == subsets(3)


def test_a_quick_mask_takes_few_tasks(run, prefect_server, tmp_path, monkeypatch):
    monkeypatch.setattr("cloudfree.running.pace.cores", lambda: 2)
    catalog, reds = scenes.write_series(tmp_path / "batched", shape=(256, 256))
    result = run(catalog, mask="scl", chunk=64, start="2021-06-01")
    assert_array_equal(result.image[0], reduced(np.nanmedian, reds))

    def names():
        runs = {"flow_runs": {"name": {"any_": ["batched 2021-06-01.."]}}}
        found = [each["name"] for each in call(f"{prefect_server}/task_runs/filter", runs)]
        return "assess" in found and found

    found = wait_until(names, "the records")
    assert Counter(name.split()[0] for name in found)["composite"] == result["chunks"]["computed"]
    assert sorted(name for name in found if name.startswith("mask")) == [
        "mask r0 c0 and 7 more",
        "mask r0 c1 and 7 more",
    ]


def test_a_cluster_gets_many_small_chunks_in_few_tasks(run, tmp_path, monkeypatch):
    from contextlib import nullcontext

    from cloudfree.running import missing, pace
    from cloudfree.running.cluster import Cluster

    sent = []
    cluster = Cluster(lambda task, *rest: sent.append(task.name) or call_here(task, *rest), 2)
    monkeypatch.setattr(missing, "dask_cluster", lambda *address: nullcontext(cluster))
    monkeypatch.setattr(pace, "_SMALL_BATCH", 4)
    source, reds = scenes.write_series(tmp_path / "in")
    result = run(source, bands="red", mask="scl", chunk=16)
    assert (result["chunks"], sent.count("composite")) == ({"computed": 16, "cached": 0}, 4)
    assert_array_equal(result.image[0], reduced(np.nanmedian, reds))


def test_the_flow_keeps_nothing_of_each_chunks_tasks(run, tmp_path, monkeypatch):
    from prefect.context import FlowRunContext

    from cloudfree.running import missing

    kept, outcome = [], missing.Outcome

    def measured(*arguments):
        flow = FlowRunContext.get()
        kept.append((len(flow.run_results), len(flow.task_run_assets)))
        return outcome(*arguments)

    monkeypatch.setattr(missing, "Outcome", measured)
    source, _ = scenes.write_series(tmp_path / "in")
    for chunk in (64, 32):
        run(source, bands="red", mask="scl", chunk=chunk)
    assert kept[0] == kept[1] > (0, 0)


def test_a_long_series_of_a_small_region_takes_few_tasks(run, tmp_path, monkeypatch):
    from cloudfree.running.lineage import Lineage

    called, lineage_call = [], Lineage.call

    def noted(lineage, task, *arguments, **how):
        called.append(task.name)
        return lineage_call(lineage, task, *arguments, **how)

    monkeypatch.setattr(Lineage, "call", noted)
    monkeypatch.setattr("cloudfree.running.pace.cores", lambda: 2)
    source, reds = scenes.write_series(tmp_path / "in", days=14)
    job = {"bands": "red", "mask": "scl", "period": "1d"}
    result = run(source, end="2021-06-13", **job)
    assert_array_equal([read(each["image"])[0] for each in result["products"]], reds[:13])
    assert result["chunks"] == {"computed": 13, "cached": 0}
    assert max(Counter(called).values()) == 2
    assert run(source, **job)["chunks"] == {"computed": 1, "cached": 13}
