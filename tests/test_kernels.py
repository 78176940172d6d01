"""Each fast kernel against a plain version."""

import statistics

import numpy as np
import pytest
from hypothesis import given
from hypothesis import strategies as st
from numpy.testing import assert_array_equal
from scipy import ndimage

from cloudfree.classes import CLOUD, SHADOW, THIN_CLOUD
from cloudfree.masks import history
from cloudfree.masks.cleanup import grow
from cloudfree.rasters import kernels, values
from cloudfree.rules import Stack, get_rule
from cloudfree.rules.sorting import network
from cloudfree.sensors.sentinel2 import SCL
from tests.results import NODATA, as_output, reduced

seeds = st.integers(0, 2**32 - 1)


@st.composite
def observations(draw):
    """float (pass, band, pixel), NaN where cloudy: with no, one and many views, and with ties."""
    random = np.random.default_rng(draw(seeds))
    passes = draw(st.sampled_from([1, 2, 3, 4, 7, 16, 33, 300]))
    spread = draw(st.sampled_from([2, 50, 32767]))
    stack = random.integers(
        -spread, spread + 1, (passes, 2, draw(st.sampled_from([5, 530])))
    ).astype(float)
    cloudy = random.random((passes, stack.shape[2])) < random.random(stack.shape[2])
    cloudy[:, 0], cloudy[:, 1], cloudy[:, 2] = True, np.arange(passes) > 0, False
    return np.where(cloudy[:, None], np.nan, stack)


def as_stack(clear):
    return Stack(as_output(clear), np.isfinite(clear[:, 0]).sum(axis=0).astype(np.uint16))


@given(observations(), st.sampled_from([0, 2.5, 10, 25, 30, 40, 50, 70, 90, 100]))
def test_percentiles(clear, percent):
    assert_array_equal(
        get_rule(f"p{percent}").reduce(as_stack(clear)).values,
        reduced(np.nanpercentile, clear, percent),
    )


@pytest.mark.parametrize("name", ["median", "mean", "min", "max"])
@given(clear=observations())
def test_statistics(name, clear):
    assert_array_equal(
        get_rule(name).reduce(as_stack(clear)).values, reduced(getattr(np, f"nan{name}"), clear)
    )


@pytest.mark.parametrize("name", ["median", "mean", "min", "max"])
def test_a_stack_of_no_passes_is_all_gaps(name):
    assert_array_equal(
        get_rule(name).reduce(as_stack(np.zeros((0, 2, 3)))).values, np.full((2, 3), NODATA)
    )


@pytest.mark.parametrize("size", range(1, 15))
def test_the_network_sorts_every_sequence_of_zeros_and_ones(size):
    lines = (np.arange(2**size) >> np.arange(size)[:, None]) & 1
    expected = np.sort(lines, axis=0)
    for low, high in network(size):
        lines[[low, high]] = np.sort(lines[[low, high]], axis=0)
    assert_array_equal(lines, expected)


@given(
    seeds, st.sampled_from([5, 10, 15, 50, 75, 900]), st.sampled_from([(10, 10), (7, 10), (30, 20)])
)
def test_grow(seed, metres, pixel):
    mask = np.random.default_rng(seed).random((23, 31)) < 0.01
    rows, cols = np.indices(mask.shape)
    expected = np.zeros_like(mask)
    for row, col in np.argwhere(mask):
        expected |= ((cols - col) * pixel[0]) ** 2 + ((rows - row) * pixel[1]) ** 2 <= metres**2
    assert_array_equal(grow(mask, metres, pixel), expected)


@given(seeds)
def test_keep_whole(seed):
    random = np.random.default_rng(seed)
    bands = random.choice(np.array([NODATA, -32767, -1, 0, 255, 32767], np.int16), (3, 5000))
    wanted = random.random(5000) < 0.7
    kept = wanted & (bands != NODATA).all(axis=0)
    expected = np.where(kept, bands, NODATA)
    kernels.keep_whole(bands, wanted.view(np.uint8))
    assert_array_equal(bands, expected)
    assert_array_equal(wanted, kept)


@pytest.mark.parametrize("dtype", ["uint16", "int16", "int32", "float32"])
@pytest.mark.parametrize(
    ("scale", "offset", "gain", "shift"),
    [(1e-4, 0, 1, 0), (1e-4, -0.1, 1, -1000), (2.75e-5, -0.2, 0.275, -2000)],
)
def test_stored_values_become_reflectance(dtype, scale, offset, gain, shift):
    stored = np.arange(65536).reshape(256, 256).astype(dtype)
    expected = np.clip(stored.astype(float) * gain + shift, -32767, 32767)
    expected[(stored == 0) | (stored == 7)] = np.nan
    assert_array_equal(
        values.convert(values.Reflectance(scale, offset, (0, 7)), stored), as_output(expected)
    )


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


@given(seeds, st.integers(2, 9), st.integers(1, 3))
def test_a_coarse_cell_has_the_mean_of_its_pixels_and_the_worst_of_its_codes(seed, factor, radius):
    random = np.random.default_rng(seed)
    band = random.integers(-32767, 32768, (23, 31)).astype(np.int16)
    band[random.random(band.shape) < random.random()] = NODATA
    ranked = np.array([4, 3, 9], np.uint16)  # SCL's vegetation, shadow and cloud
    ranks = random.choice(3, band.shape, p=[0.94, 0.04, 0.02])
    means = values.coarsen(values.Reflectance(1e-4, 0, ()), band, factor)
    worst = values.coarsen(values.Codes(SCL), ranked[ranks], factor)
    assert means.shape == worst.shape == (-(-23 // factor), -(-31 // factor))
    for row, col in np.ndindex(means.shape):
        cell = np.s_[row * factor : (row + 1) * factor, col * factor : (col + 1) * factor]
        valid = band[cell][band[cell] != NODATA]
        assert means[row, col] == (np.rint(valid.mean()) if valid.size else NODATA)
        assert worst[row, col] == ranked[ranks[cell].max()]
    assert_array_equal(
        values.worst_around(SCL, ranked[ranks], radius),
        ranked[ndimage.maximum_filter(ranks, 2 * radius + 1)],
    )
