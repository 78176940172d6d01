"""The kernels that convert and filter pixels, against plain versions."""

import numpy as np
import pytest
from hypothesis import given
from hypothesis import strategies as st
from numpy.testing import assert_allclose, assert_array_equal
from scipy import ndimage

from cloudfree.rasters import kernels, values
from cloudfree.rasters.kernels import box_mean, cell_means
from tests.support.results import NODATA, as_output

seeds = st.integers(0, 2**32 - 1)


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


@given(seeds, st.integers(2, 9))
def test_a_cell_has_the_mean_of_its_pixels(seed, factor):
    random = np.random.default_rng(seed)
    band = random.integers(-32767, 32768, (23, 31)).astype(np.int16)
    band[random.random(band.shape) < random.random()] = NODATA
    means = values.in_cells(band, factor)
    assert means.shape == (-(-23 // factor), -(-31 // factor))
    for row, col in np.ndindex(means.shape):
        cell = np.s_[row * factor : (row + 1) * factor, col * factor : (col + 1) * factor]
        valid = band[cell][band[cell] != NODATA]
        assert means[row, col] == (np.rint(valid.mean()) if valid.size else NODATA)


@given(st.integers(0, 2**32 - 1), st.sampled_from([1, 2, 3, 4, 16]))
def test_cell_means(seed, size):
    random = np.random.default_rng(seed)
    band = random.integers(-500, 9000, (5 * size, 7 * size)).astype(np.int16)
    band[random.random(band.shape) < random.random()] = NODATA
    found = np.empty((5, 7), np.int16)
    cell_means(band, size, found)
    expected = np.ma.masked_equal(band, NODATA).reshape(5, size, 7, size).mean(axis=(1, 3))
    assert_array_equal(found, np.rint(expected).filled(NODATA))


@given(st.integers(0, 2**32 - 1), st.sampled_from([1, 2, 5, 24]))
def test_box_mean(seed, radius):
    values = np.random.default_rng(seed).random((13, 40)).astype(np.float32)
    assert_allclose(
        box_mean(values, radius),
        ndimage.uniform_filter(values, 2 * radius + 1, mode="nearest"),
        rtol=1e-5,
    )
