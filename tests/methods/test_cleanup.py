"""Growing a mask, against a plain version."""

import numpy as np
from hypothesis import given
from hypothesis import strategies as st
from numpy.testing import assert_array_equal

from cloudfree.methods.masks.cleanup import grow

seeds = st.integers(0, 2**32 - 1)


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
