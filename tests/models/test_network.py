"""The parts of ``auto``, each beside a plain version or a case with a known answer."""

import numpy as np
import pytest
from hypothesis import given
from hypothesis import strategies as st
from numpy.testing import assert_allclose, assert_array_equal
from scipy.ndimage import correlate, gaussian_filter, zoom

from cloudfree.models.auto import chances, history, inputs, network, planes
from tests.support.results import NODATA

seeds, sides = st.integers(0, 2**32 - 1), st.integers(1, 40)


@given(seeds, sides, sides, st.sampled_from([1, 3]), st.booleans())
def test_a_layer_is_a_correlation(seed, rows, cols, side, relu):
    random = np.random.default_rng(seed)
    values = random.standard_normal((4, rows, cols), np.float32)
    weights = random.standard_normal((8, 1 + 4 * side**2), np.float32)
    expected = [
        bias
        + sum(
            correlate(v, k, mode="constant")
            for v, k in zip(values, np.reshape(own, (4, side, side)), strict=True)
        )
        for bias, *own in weights
    ]
    found = network.convolve(values, weights, side, relu)
    assert_allclose(found, np.maximum(expected, 0) if relu else expected, atol=1e-4)


@given(seeds, sides, sides, st.sampled_from([2, 4]))
def test_enlarging_is_bilinear(seed, rows, cols, cell):
    values = np.random.default_rng(seed).integers(0, 101, (rows, cols)).astype(np.uint8)

    def bilinear(times):
        return zoom(values.astype(float), times, order=1, mode="nearest", grid_mode=True)

    assert_allclose(network.enlarge(values[None].astype(np.float32))[0], bilinear(2), atol=1e-3)
    found, places = np.zeros((rows * cell, cols * cell)), np.nonzero(values >= 0)
    chances.by_cells(found, cell)[places] = chances.interpolate(
        chances.around(values, *places), cell
    )
    assert_allclose(found, bilinear(cell), atol=1e-3)


@pytest.mark.extended
def test_our_kernels_give_what_pytorch_trained():
    torch = pytest.importorskip("torch", reason="the unet extra is not installed")
    from cloudfree.models.auto.training.fitting import Network

    torch.manual_seed(0)
    model, given = Network(), (torch.randn(1, inputs.INPUTS, 16, 24), torch.randn(1, 4, 32, 48))
    expected = model(*given)[0, :3].softmax(dim=0).detach()
    found = network.predict(*(each[0].numpy() for each in given), model.weights())
    assert_allclose(found[:3], expected, atol=1e-5)


def test_the_weights_are_small_and_are_plain_arrays():
    assert network.WEIGHTS_FILE.stat().st_size < 5e6
    with np.load(network.WEIGHTS_FILE, allow_pickle=False) as file:
        assert all(np.isfinite(each).all() for each in file.values())


@pytest.mark.parametrize("offset", [(-9, 4), (0, -17), (21, 21)])
def test_the_shadows_offset_is_found_among_other_dark_ground(offset):
    random = np.random.default_rng(1)
    sky, lakes = (gaussian_filter(random.normal(size=(160, 160)), 3) > 0.1 for _ in range(2))
    cloud, cast = sky[30:130, 30:130], np.roll(sky, offset, (0, 1))[30:130, 30:130]
    dark = (cast | lakes[:100, :100]) & ~cloud
    assert inputs.shadow_offset(cloud.astype("f4"), dark.astype("f4"))[:2] == offset
    found = inputs.cast_shadows(cloud.astype("f4"), dark.astype("f4"))
    assert found[cast].mean() > 0.5 > 0 > found[~cast].mean()


@given(seeds, sides, sides)
def test_cells_are_means_and_keep_their_quarters(seed, rows, cols):
    random = np.random.default_rng(seed)
    bands = random.integers(0, 9000, (6, rows, cols)).astype(np.int16)
    bands[:, random.random((rows, cols)) < 0.3] = NODATA
    cells = planes.make_cells(bands, np.zeros((rows, cols), np.uint8))
    assert_array_equal(planes.quarters(cells)[:, :rows, :cols], bands[[0, 2, 3]])
    for row, col in np.ndindex(cells.shape[1:]):
        own = bands[1, 2 * row : 2 * row + 2, 2 * col : 2 * col + 2]
        assert cells[1, row, col] == (
            np.rint(own[own != NODATA].mean()) if own.max() > NODATA else NODATA
        )


@given(seeds, st.integers(1, 30))
def test_references_are_weighted_means_of_the_passes_on_each_side(seed, passes):
    random = np.random.default_rng(seed)
    cells = random.integers(100, 4000, (passes, planes.PLANES, 3, 2)).astype(np.int16)
    days = np.cumsum(random.uniform(0, 3, passes))
    weights = history._weights(cells, days)[0].astype(float)
    for place, before, after, *_ in history.comparisons(cells, days, range(passes)):
        near = weights * np.exp(-abs(days - days[place]) / 10)[:, None, None]
        for found, side in ((before, np.s_[:place]), (after, np.s_[place + 1 :])):
            total = near[side].sum(axis=0)
            assert_allclose(found[history.SUPPORT], total, rtol=1e-3, atol=1e-14)
            mean = (cells[side, 2] * near[side]).sum(axis=0) / np.maximum(total, 1e-20) / 10_000
            assert_allclose(found[2][total > 1e-11], mean[total > 1e-11], rtol=1e-3)


@pytest.mark.parametrize(
    "flaw",
    [
        (5000, 5000, 5000, 5500, 4000),
        (900, 1000, 850, 3200, 1900),
        (150, 220, 130, 800, 350),
        (20, 680, 700, 4500, 1700),
    ],
    ids=["cloud", "haze", "shadow", "over-corrected"],
)
def test_a_flawed_pass_hardly_enters_a_reference(flaw):
    cells = np.zeros((4, planes.PLANES, 1, 1), np.int16)
    cells[:, :5, 0, 0] = ground = (350, 600, 400, 3000, 1600)
    cells[2, :5, 0, 0] = flaw
    (found,) = history.comparisons(cells, np.arange(4) * 5.0, [3])
    assert_allclose(found.before[:5, 0, 0] * 10_000, ground, rtol=0.2)


@pytest.mark.extended
def test_training_lowers_the_loss(data):
    pytest.importorskip("torch", reason="the unet extra is not installed")
    pytest.importorskip("ukis_csmask", reason="the csmask extra is not installed")
    from cloudfree.models.auto.training import fitting, sites

    own = [next(sites.chips(data, "cloud38")), sites.series(data, "exeter_hls")]
    losses = [loss for loss, _ in fitting.fit(own, 150)]
    assert np.mean(losses[-30:]) < 0.85 * np.mean(losses[:30])
