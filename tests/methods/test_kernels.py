"""The statistics' kernels against plain versions."""

import numpy as np
import pytest
from hypothesis import given
from hypothesis import strategies as st
from numpy.testing import assert_array_equal

from cloudfree import Job
from cloudfree.methods.rules import RuleSettings, Stack, get_rule
from cloudfree.methods.rules.sorting import network
from tests.support.results import NODATA, as_output, reduced

SETTINGS = RuleSettings(Job().tolerance)

seeds = st.integers(0, 2**32 - 1)


@st.composite
def observations(draw):
    """float (pass, band, pixel), NaN where cloudy: with no, one and many observations, and with ties."""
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
        get_rule(f"p{percent}", SETTINGS).reduce(as_stack(clear)).values,
        reduced(np.nanpercentile, clear, percent),
    )


@pytest.mark.parametrize("name", ["median", "mean", "min", "max"])
@given(clear=observations())
def test_statistics(name, clear):
    assert_array_equal(
        get_rule(name, SETTINGS).reduce(as_stack(clear)).values,
        reduced(getattr(np, f"nan{name}"), clear),
    )


@pytest.mark.parametrize("name", ["median", "mean", "min", "max"])
def test_a_stack_of_no_passes_is_all_gaps(name):
    assert_array_equal(
        get_rule(name, SETTINGS).reduce(as_stack(np.zeros((0, 2, 3)))).values,
        np.full((2, 3), NODATA),
    )


@pytest.mark.parametrize("size", range(1, 15))
def test_the_network_sorts_every_sequence_of_zeros_and_ones(size):
    lines = (np.arange(2**size) >> np.arange(size)[:, None]) & 1
    expected = np.sort(lines, axis=0)
    for low, high in network(size):
        lines[[low, high]] = np.sort(lines[[low, high]], axis=0)
    assert_array_equal(lines, expected)
