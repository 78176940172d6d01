"""``--enough``: few passes, from all over the period, and no pixel lost."""

from pathlib import Path

import numpy as np
import pytest
from hypothesis import given
from hypothesis import strategies as st
from numpy.testing import assert_array_equal

import cloudfree
from benchmarks import workload
from cloudfree.steps.enough import choose
from tests.steps.test_scaling import BANDS, cloudy_series, hold_few_rows
from tests.support.results import NODATA, read, reduced
from tests.support.scenes import flat, write_catalog, write_item

DAYS = np.arange("2021-01-01", "2021-01-25", dtype="datetime64[D]").astype(str)


def chosen(clear, enough):
    return choose(np.packbits(clear, axis=1), clear.shape[1], enough)


@given(st.integers(0, 2**32 - 1), st.integers(1, 30), st.integers(1, 12), st.floats(0.05, 1))
def test_nearly_every_pixel_has_its_number_and_none_is_left_out(seed, passes, enough, share):
    random = np.random.default_rng(seed)
    clear = random.random((passes, 999)) < share * random.random((passes, 1))
    order, taken, quota = chosen(clear, enough)
    assert sorted(order) == list(range(passes))
    available = clear.sum(axis=0)
    assert_array_equal(quota, np.minimum(clear[order[:taken]].sum(axis=0), enough))
    assert_array_equal(quota > 0, available > 0)
    assert (quota < np.minimum(available, enough)).sum() <= 9


def test_clear_passes_are_taken_from_all_over_the_period():
    assert sorted(chosen(np.ones((15, 64), bool), 3).order[:3]) == [2, 7, 12]


def test_the_clearest_of_each_part_is_taken_and_an_overcast_part_is_passed_over():
    shares = np.array([0.8, 1, 0.9, 0.1, 0, 0.2, 1, 0.7, 1])
    clear = np.arange(100) < 100 * shares[:, None]
    assert sorted(chosen(clear, 3).order[:3]) == [1, 6, 8]


def numbered(folder, seen=lambda day: flat(1)):
    """Clear passes, each of which holds 30 times its number from 1.

    From 1000 up, the check would suspect an offset, and sample every band.
    """
    for number, day in enumerate(DAYS):
        bands = dict.fromkeys(("red", "nir"), seen(number) * 30 * (number + 1))
        write_item(folder, day, bands | {"scl": flat(4, (32, 32), "uint8")})
    return write_catalog(folder)


def passes_read(web):
    """Going by nir, since the check samples red in every scene. The report shows one more pass."""
    return len({each.path for each in web.log if each.range and "nir" in each.path}) - 1


def test_only_the_chosen_passes_are_fetched(run, web):
    numbered(web.root)
    result = run(f"{web.url}/catalog.json", bands="red,nir", mask="scl", rule="min,max", enough=8)
    assert (result.count == 8).all() and result["scenes"]["used"] == 8
    assert "up to 8 for each pixel" in Path(result["report"]).read_text()
    assert [set(read(each["image"])[0].flat) for each in result["products"]] == [{60}, {690}]
    assert passes_read(web) == 8


def test_a_band_that_is_empty_under_a_clear_mask_is_made_up_for(run, tmp_path):
    left = np.broadcast_to(np.arange(64) < 31, (64, 64)).astype("uint16")
    source = numbered(tmp_path / "in", seen=lambda day: flat(1) if day in (0, 23) else left)
    result = run(source, bands="red", mask="scl", enough=3)
    assert_array_equal(result.count, 2 + left)
    assert (result.image[0, :, 31:] == (30 + 720) / 2).all()


def test_a_lone_pixel_that_is_always_empty_does_not_have_every_pass_read(run, web):
    pierced = flat(1)
    pierced[5, 5] = 0
    numbered(web.root, seen=lambda day: pierced)
    result = run(f"{web.url}/catalog.json", bands="red,nir", mask="scl", enough=1)
    assert_array_equal(result.count, pierced)
    assert passes_read(web) == 5


def test_the_result_is_of_clear_observations_whatever_the_chunk_or_memory(
    run, tmp_path, monkeypatch
):
    clear = cloudy_series(tmp_path / "in", DAYS[:12])
    source = write_catalog(tmp_path / "in")
    job = {"bands": BANDS, "mask": "scl", "rule": "median,latest"}
    assert (run(source, enough=12, **job).image == reduced(np.nanmedian, clear)).mean() >= 0.99
    few = run(source, enough=2, **job)
    expected = np.minimum(np.isfinite(clear[:, 0]).sum(axis=0), 2)
    assert_array_equal(few.count > 0, expected > 0)
    assert (few.count <= expected).all() and (few.count == expected).mean() >= 0.99
    latest = read(few["products"][1]["image"])
    assert ((latest == clear).all(axis=1).any(axis=0) == (latest[0] != NODATA)).all()
    hold_few_rows(monkeypatch)
    parted = run(source, enough=2, chunk=40, store=tmp_path / "other", **job)
    assert parted["grid"]["chunk"] == 32
    for one, other in zip(few["products"], parted["products"], strict=True):
        assert_array_equal(read(other["image"]), read(one["image"]))
    assert "A higher --enough" in " ".join(few["assessment"]["advice"])


@pytest.mark.parametrize(
    "other", [{"water": True}, {"one_a_day": True}, {"fill": "estimate"}, {"rule": "smooth"}]
)
def test_it_is_refused_with_what_reads_every_pass(other):
    with pytest.raises(cloudfree.InputError, match="--enough cannot go with"):
        cloudfree.search(enough=5, bbox=(11, 46, 11.1, 46.1), **other)


@pytest.mark.parametrize(
    ("options", "suggested"), [({}, True), ({"enough": 20}, False), ({"period": "month"}, False)]
)
def test_search_suggests_it_for_a_large_job(tmp_path, options, suggested):
    items = [workload.item(n, f"http://127.0.0.1:9/{n}", 2048) for n in range(72)]
    source = workload.write_catalog(tmp_path / "in", items)
    found = cloudfree.search(source=source, store=tmp_path / "store", **options)
    assert any("--enough 10" in each for each in found["warnings"]) == suggested
