"""Comparing a cell with its other passes."""

import statistics

import numpy as np
from hypothesis import given
from hypothesis import strategies as st
from numpy.testing import assert_array_equal

from cloudfree.models.auto import history
from cloudfree.sensors.classes import CLOUD, SHADOW, THIN_CLOUD
from tests.support.results import NODATA, dated

seeds = st.integers(0, 2**32 - 1)


def plain_references(series, days):
    """One cell's (pass, plane) references, from its (pass, plane) values."""
    blue, green, red, nir, swir, cirrus, quality = series.astype(float).T[:7]
    haze = blue - np.minimum(red / 2, 2200)
    seen = [n for n in range(len(days)) if blue[n] != NODATA]
    passed = [n for n in seen if quality[n] not in (CLOUD, THIN_CLOUD, SHADOW)]
    usable = [n for n in passed if blue[n] >= 0.3 * green[n]]
    if sum(haze[usable] < 400) < 2:
        usable = passed if len(passed) >= 2 else seen
    out, ranked = np.zeros((len(days), 7)), sorted(haze[usable])
    for n in seen:
        level = min(ranked[1], ranked[0] + 250) if len(usable) >= 4 else ranked[0]
        limit = level + 250 + 0.3 * max(level - 800, 0)
        near = [m for m in usable if m != n and haze[m] <= limit]
        near.sort(key=lambda m: (abs(days[m] - days[n]), m > n, abs(m - n)))
        near = near[:3] + [m for m in near[3:5] if abs(days[m] - days[n]) <= 40]
        if near:
            low, high = statistics.median_low, statistics.median_high
            middles = (low, low, high, high, high, low)
            planes = (haze, blue, red, nir, swir, cirrus)
            out[n, :6] = [middle(each[near]) for middle, each in zip(middles, planes, strict=True)]
            out[n, 6] = len(near)
    return np.trunc(out)


@given(seeds, st.integers(1, 20), st.sampled_from([5, 100, 900]), st.sampled_from([600, 9000]))
def test_references_are_medians_of_the_nearest_clear_passes(seed, passes, span, brightest):
    random = np.random.default_rng(seed)
    cells = random.integers(-200, brightest, (passes, 9, 3, 700), np.int16)
    cells[:, 6] = random.integers(0, 6, cells[:, 6].shape)
    cells[:, 0][random.random(cells[:, 0].shape) < random.random()] = NODATA
    days = np.sort(random.integers(0, span, passes)).astype(float)
    found = history.references(cells, days)
    for row, col in [(2, 699), *zip(*random.integers(0, [[3], [700]], (2, 25)), strict=True)]:
        assert_array_equal(found[..., row, col], plain_references(cells[..., row, col], days))


def test_temporal_finds_the_overcast_days_and_keeps_the_clear_ones(classify, italy):
    found = dict(zip(dated(italy), classify(italy, mask="temporal"), strict=True))
    for day in ("01-31", "04-11", "05-06", "05-21", "11-02", "11-27", "12-22"):
        assert (found[f"2018-{day}"] == 1).mean() > 0.99
    for day in ("06-10", "07-20", "08-24", "10-23"):
        assert (found[f"2018-{day}"] == 0).mean() > 0.97
    assert (found["2018-03-07"] == 3).mean() > 0.1
