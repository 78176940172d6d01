"""Correcting gaps by the pixels that were seen."""

import numpy as np
import pytest
from numpy.testing import assert_allclose, assert_array_equal

from cloudfree.geo.grid import Window
from cloudfree.methods.rules import correcting
from cloudfree.methods.rules.correcting import (
    Corrector,
    Subgrid,
    reach_of,
    subgrid_pixels,
    subgrid_step,
)


def described_as(values):
    """Pixels whose fit, its parts and its mean are all these (plane, ...) values, with no slopes."""
    return np.concatenate([values] * 4 + [0 * values] * 3).astype(np.int16)


@pytest.mark.parametrize("seed", range(4))
def test_the_kernels_equal_their_twins(seed):
    random, planes = np.random.default_rng(seed), seed + 1
    described = random.integers(0, 3000, (7 * planes, 900), np.int16)
    seen, weights = random.integers(0, 3000, (planes, 600), np.int16), random.random(600)
    rows = random.random((600, 9))
    assert_allclose(correcting._products(rows, weights), rows.T * weights @ rows)

    model, shares = (
        correcting.learn_change(described[:, :600], seen, weights),
        random.random(900, np.float32),
    )
    described[:, 800:] *= 4
    change, applied = np.ones((planes, 900), np.float32), np.ones(900, np.float32)
    model.add(described, shares, change, applied)
    x = described[planes:].T / 1e4 - model.middle
    squared = ((x[:, None, : 2 * planes] - model.typical) ** 2).sum(axis=2)
    likeness = (1 + squared / model.near) ** -2
    design = np.hstack([x, 0.1 * likeness / likeness.sum(axis=1, keepdims=True), np.ones((900, 1))])
    used = shares / (1 + (squared.min(axis=1) / model.far) ** 2)
    assert_allclose(applied, 1 + used, rtol=1e-5)
    assert_allclose(change, 1 + 1e4 * used * (design @ model.coefficients).T, atol=0.1)


def corrector(expected, seen, trust, reads=None):
    """For whole (plane, rows, columns) images."""
    image = Window(0, 0, *trust.shape)
    step, arrays = (
        subgrid_step(image),
        (described_as(expected), seen.astype(np.int16), trust.astype(np.uint8)),
    )

    def read(points):
        if reads is not None:
            reads.append(Window(*(step * edge for edge in points)))
        wanted = subgrid_pixels(
            *np.mgrid[points.top : points.bottom, points.left : points.right], step
        )
        rows, cols = (
            each.clip(0, side - 1) for each, side in zip(wanted, trust.shape, strict=True)
        )
        return Subgrid(
            *(
                each[..., rows, cols] * ((rows == wanted[0]) & (cols == wanted[1]))
                for each in arrays
            )
        )

    return Corrector(read, image)


def test_each_kind_of_field_changes_as_its_seen_fellows_did():
    """The three crops lie on a line in one band, so that no straight regression could do this."""
    crop = np.kron(np.random.default_rng(0).integers(3, size=(16, 16)), np.ones((8, 8), int))
    expected, truth = np.array([[1000, 2000, 3000], [1000, 500, 3200]])[:, None, crop]
    gap = np.hypot(*np.indices(crop.shape) - 64) < 40
    rows, cols = np.nonzero(gap)
    made, applied = corrector(expected, truth, 255 * ~gap).correct(
        rows, cols, described_as(expected[:, gap]), 1
    )
    assert abs(made - truth[:, gap]).max() < 60
    assert applied.min() > 0.98


def test_a_pixel_like_none_that_was_seen_keeps_its_fit():
    expected = np.random.default_rng(0).normal(2000, 50, (2, 64, 64))
    lake = described_as(np.array([[9000], [100]]))
    own = corrector(expected, expected + 800, np.full((64, 64), 255) * (np.arange(64) < 20))
    made, applied = own.correct(np.array([30]), np.array([60]), lake, 2)
    assert_allclose(made[:, 0], [9000, 100], atol=20)
    assert applied[0] < 0.01


def test_a_haze_that_varies_is_joined_at_the_edge_and_leaves_no_seam_within():
    rows, cols = np.indices((40, 1400))
    expected, gap = np.full((1, 40, 1400), 1000), (rows > 10) & (abs(cols - 700) < 600)
    truth = expected + 300 * np.sin(cols / 150)
    image = truth.copy()
    own = corrector(expected, truth, 255 * ~gap)
    image[:, gap] = own.correct(rows[gap], cols[gap], described_as(expected[:, gap]), 1)[0]
    assert abs(image - truth)[0, 11].max() < 30
    assert abs(np.diff(image[0, -1, 130:-130])).max() < 3


def test_a_pixel_does_not_depend_on_the_others_and_reads_only_within_reach():
    random, reads = np.random.default_rng(0), []
    expected = random.normal(2000, 300, (2, 100, 2600))
    seen, gap = (
        expected + random.normal(200, 100, expected.shape),
        np.tile(np.arange(2600) % 200 < 90, (100, 1)),
    )
    rows, cols = np.nonzero(gap)
    whole = corrector(expected, seen, 255 * ~gap).correct(
        rows, cols, described_as(expected[:, gap]), 2
    )[0]
    own, part = (
        corrector(expected, seen, 255 * ~gap, reads),
        (cols >= 1230) & (cols < 1270) & (rows < 33),
    )
    alone = own.correct(rows[part], cols[part], described_as(expected[:, gap][:, part]), 2)[0]
    assert_array_equal(alone, whole[:, part])
    reach = reach_of(Window(0, 1230, 33, 1270), 4)
    assert reach.right < 2600
    assert all(each.overlap(reach) == each for each in reads)


@pytest.mark.parametrize("step", [2, 4])
@pytest.mark.parametrize("coarser", [2, 3, 6])
def test_the_subgrid_lies_evenly_on_the_pixels_of_a_coarser_band(step, coarser):
    rows, cols = subgrid_pixels(*np.indices((96, 96)), step)
    assert_array_equal([rows // step, cols // step], np.indices((96, 96)))
    places = np.bincount((rows % coarser * coarser + cols % coarser).ravel(), minlength=coarser**2)
    assert places.min() > 0.8 * places.mean()
