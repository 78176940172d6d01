"""Fitting chunks and tiles into the memory."""

import re
from functools import partial

import pytest

import cloudfree
from benchmarks import workload
from cloudfree.io.store import Store
from cloudfree.steps.plan import make_plan, sizing


@pytest.mark.parametrize(
    ("options", "chunk"),
    [
        ({}, 1024),
        ({"crs": "EPSG:32736"}, 2048),
        ({"crs": "EPSG:32736", "period": "quarter"}, 1024),
        ({"crs": "EPSG:32736", "period": "quarter", "dask": "local"}, 2048),
        ({"crs": "EPSG:32736", "memory": "1GB"}, 1024),
        ({"crs": "EPSG:32736", "chunk": 512}, 512),
    ],
)
def test_chunks_are_larger_where_they_can_neither_follow_nor_share_blocks(
    tmp_path, monkeypatch, options, chunk
):
    monkeypatch.setattr(sizing, "cores", lambda: 2)
    items = [workload.item(n, f"http://127.0.0.1:9/{n}", 10_980) for n in range(200)]
    source = workload.write_catalog(tmp_path / "in", items)
    found = cloudfree.search(source=source, store=tmp_path / "store", **options)
    assert found["grid"]["chunk"] == chunk


def test_a_memory_that_writing_would_exceed_is_refused_and_bands_count(tmp_path):
    source = workload.write_catalog(tmp_path, [workload.item(0, "http://127.0.0.1:9", 10_980)])
    search = partial(cloudfree.search, source=source, store=tmp_path / "store", mask="scl")
    formulas = [f"f{n}=nir+{n}" for n in range(200)]
    for memory, bands in (("500MB", "red"), ("600MB", formulas)):
        with pytest.raises(cloudfree.InputError, match="too little") as refusal:
            search(memory=memory, bands=bands)
        assert search(memory=re.search(r"least (\w+)", str(refusal.value))[1], bands=bands)[
            "passes"
        ]
    assert (
        search(memory="1GB", bands=formulas)["grid"]["chunk"]
        < search(memory="1GB")["grid"]["chunk"]
    )


def test_coarse_pixels_shrink_the_tiles_that_a_mask_reads(tmp_path):
    source = workload.write_catalog(tmp_path, [workload.item(0, "http://127.0.0.1:9", 10_980)])
    job = cloudfree.Job(source=str(source), resolution=500, dry_run=True)
    plan = make_plan(job, Store(str(tmp_path / "store")))
    source_pixels = (plan.base_tile * 500 / 10) ** 2
    assert 8 * source_pixels < 200 * 2**20
