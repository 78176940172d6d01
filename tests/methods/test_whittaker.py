"""The fit through time: its kernel beside a NumPy twin, and what it makes of known events."""

import numpy as np
import pytest
from numpy.testing import assert_allclose, assert_array_equal

from cloudfree.methods.rules.whittaker import Series, fit
from tests.support.results import NODATA

CROP, STUBBLE, WATER = np.array(
    [[400, 700, 400, 4000], [900, 1200, 1500, 2300], [500, 600, 450, 300]]
)
DAYS = np.arange(-60, 61, 5)


def apart(one, other):
    return (one - other) / (200 + 0.1 * (abs(one) + abs(other)))


def nearest_weights(weights, days):
    weights = weights / np.maximum(weights.max(axis=0), 1)
    for side in (np.flatnonzero(days <= 0)[::-1], np.flatnonzero(days > 0)):
        weights[side] = np.diff(np.minimum(weights[side].cumsum(axis=0), 4), axis=0, prepend=0)
    return weights


def neighbours(values, weights, days):
    last, known, day, found = 0 * values[0], 0 * weights[0], 0 * weights[0], []
    for own, weight, when in zip(values, weights, days, strict=True):
        found.append((last, known, abs(when - day)))
        known = known + weight * (1 - known)
        gain = weight / (known + 1e-20)
        last, day = last + gain * (own - last), day + gain * (when - day)
    return [np.array(each) for each in zip(*found, strict=True)]


def robust_weights(values, weights, days):
    before = neighbours(values, weights, days)
    after = [each[::-1] for each in neighbours(values[::-1], weights[::-1], days[::-1])]
    limits = np.sort([before[0], after[0]], axis=0)
    outside, both = apart(values, values.clip(*limits)), before[1] * after[1]
    squared = both * (outside**2).mean(axis=1)
    own, scale = weights * both * np.minimum(squared, 1), 10 / (1 + (weights * both).sum(axis=0))
    noise = scale * (0.1 + own.sum(axis=0))
    excess = (
        squared
        * np.where(outside.min(axis=1) > 0, 4, 1)
        / (1 + np.minimum(before[2], after[2]) / 5)
    )
    return weights / (1 + (excess / (2 * (noise - scale * own))) ** 2), noise


def followed(values, weights, days, noise, bands):
    level, known, age = np.zeros(values.shape[1:]), 0 * noise, 0 * noise
    for own, weight, day, step in zip(
        values, weights, days, abs(np.diff(days, append=0)), strict=True
    ):
        jump = (apart(own, level)[:bands] ** 2).mean(axis=0) / noise
        known = known / (1 + known * 4 * weight * jump**2) + weight
        gain = weight / (known + 1e-20)
        level, age = level + gain * (own - level), age + np.maximum(gain, weight) * (abs(day) - age)
        known = known / (1 + known * 0.12 * step / noise)
    return level, known, age


def twin(values, weights, days, bands):
    """The values, the error, and the three parts, for pixels that have any weight."""
    values = values * (weights > 0)[:, None].astype(float)
    weights, noise = robust_weights(values[:, :bands], nearest_weights(weights, days), days)
    (before, early, since), (after, late, until) = (
        followed(values[side], weights[side], days[side], noise, bands)
        for side in (np.flatnonzero(days <= 0), np.flatnonzero(days > 0)[::-1])
    )
    before, after = np.where(early > 0, before, after), np.where(late > 0, after, before)
    jump = (
        0.05
        * ((apart(before, after)[:bands] ** 2).mean(axis=0) / noise) ** 2
        / (since + until + 1e-20)
    )
    one, other = early / (1 + early * jump * since), late / (1 + late * jump * until)
    share = other / (one + other)
    made = before + share * (after - before)
    variance = (200 + 0.2 * abs(made)) ** 2 * (0.015 + noise * (0.02 + 0.09 / (early + late)))
    error = np.sqrt(variance + 0.2 * share * (1 - share) * (after - before) ** 2)
    mean = (weights[:, None] * values).sum(axis=0) / weights.sum(axis=0)
    return made, error.clip(max=32767), [before, after, mean]


def random_series(seed, pixels=700):
    random = np.random.default_rng(seed)
    passes, planes = random.integers(1, 25), random.integers(1, 6)
    values = random.normal(random.uniform(0, 4000, (planes, pixels)), 300, (passes, planes, pixels))
    weights = random.integers(1, 256, (passes, pixels)) * (random.random((passes, pixels)) < 0.5)
    values = np.where(weights[:, None] > 0, values, NODATA).astype(np.int16)
    days = np.sort(random.integers(-140, 140, passes)) / 2
    return values, weights.astype(np.uint8), days, int(random.integers(1, planes + 1))


@pytest.mark.parametrize("seed", range(12))
def test_the_kernel_equals_its_twin(seed):
    values, weights, days, bands = random_series(seed)
    found, seen = fit(Series(values, weights, range(len(days)), days, bands)), weights.any(axis=0)
    made, error, parts = twin(values[..., seen], weights[:, seen], days, bands)
    assert_allclose(found.values[:, seen], made, atol=0.6)
    assert_allclose(found.error[:, seen], error, atol=0.6, rtol=1e-4)
    assert_allclose(found.parts[..., seen], parts, atol=0.6)
    assert (found.values[:, ~seen] == NODATA).all() and (found.error[:, ~seen] == NODATA).all()
    assert_array_equal(
        found.days, np.where(weights, np.ceil(abs(days))[:, None], 65535).min(axis=0)
    )


@pytest.mark.parametrize("seed", range(4))
def test_a_pixel_does_not_depend_on_the_others_or_on_where_its_passes_are_held(seed):
    values, weights, days, bands = random_series(seed)
    whole = fit(Series(values, weights, range(len(days)), days, bands))
    for pixel in range(0, 700, 50):
        own = np.flatnonzero(weights[:, pixel])
        alone = Series(
            values[::-1, :, [pixel]], weights[::-1, [pixel]], len(days) - 1 - own, days[own], bands
        )
        for one, other in zip(fit(alone), whole, strict=True):
            assert_array_equal(one[..., 0], other[..., pixel])


def fitted(spectra, weights=255, day=0):
    """The mean fit of 200 pixels, each with 2% noise on these (pass, band) values."""
    values = spectra[..., None] * np.random.default_rng(0).normal(1, 0.02, (len(DAYS), 4, 200))
    weights = np.broadcast_to(np.reshape(weights, (-1, 1)), (len(DAYS), 200)).astype(np.uint8)
    found = fit(Series(values.astype(np.int16), weights, range(len(DAYS)), DAYS - day, 4))
    return found.values.mean(axis=1), found.error.mean(axis=1)


@pytest.mark.parametrize("day", [-7, -5, 0, 2.5, 5, 10])
@pytest.mark.parametrize(
    ("other", "last"), [(STUBBLE, 60), (WATER, 5), (CROP * [1, 1, 1.7, 0.75], 60)]
)
def test_a_harvest_or_a_flood_is_followed_from_one_pass_to_the_next(day, other, last):
    made, _ = fitted(np.where(((DAYS >= 0) & (last >= DAYS))[:, None], other, CROP), day=day)
    truth = other if 0 <= day <= last else CROP
    assert np.linalg.norm(made - truth) < max(0.05 * np.linalg.norm(other - CROP), 170)


@pytest.mark.parametrize("missed", [CROP + 2000, CROP + 500, CROP * 0.4])
def test_one_missed_cloud_or_shadow_on_the_very_day_is_ignored(missed):
    assert_allclose(fitted(np.where((DAYS == 0)[:, None], missed, CROP))[0], CROP, rtol=0.03)


def test_steady_growth_is_met_without_lag():
    assert_allclose(
        fitted(CROP + np.outer(DAYS, [0, 2, -3, 25]), day=1)[0],
        CROP + np.array([0, 2, -3, 25]),
        rtol=0.01,
    )


def test_the_surer_of_two_observations_counts_for_more():
    spectra = np.where((DAYS > 0)[:, None], CROP + 100, CROP)
    made = [
        fitted(spectra, np.select([DAYS == -5, DAYS == 5], pair))[0][0]
        for pair in ((255, 60), (60, 255))
    ]
    assert made[0] < CROP[0] + 40 and made[1] > CROP[0] + 60


def test_the_error_grows_with_the_gap_and_with_a_change_of_unknown_day():
    steady, changed = np.tile(CROP, (len(DAYS), 1)), np.where((DAYS > 0)[:, None], WATER, CROP)
    near, far, unknown = (
        fitted(spectra, 255 * (abs(DAYS) >= gap))[1][3]
        for spectra, gap in ((steady, 5), (steady, 40), (changed, 5))
    )
    assert far > 1.5 * near and unknown > 2 * near
