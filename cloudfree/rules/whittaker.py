"""A pixel's value on any day, by a robust Whittaker smoother of the first order.

It is solved as a filter from each side of the day, which also gives the fit's precision. Its
penalty gives way where the ground changes abruptly, and a lone observation that is unlike both of
its neighbours loses its weight. All bands share the weights, so a spectrum stays whole.
"""

from collections.abc import Sequence
from dataclasses import dataclass
from typing import NamedTuple

import numpy as np

from cloudfree.machine.compiled import kernel
from cloudfree.rules.lanes import LANES, ONE, TINY, UNIT_DN, UNIT_SHARE, ZERO, filled, units_apart
from cloudfree.rules.robustness import discount_outliers, nearest_weights
from cloudfree.sensors.units import NO_DAYS, NODATA

_F = np.float32
_MOST = _F(32767)
_VALUES, _ERROR, _BEFORE, _AFTER, _MEAN = range(5)

# The constants were chosen on withheld passes of five sites, which docs/series.md names.
#: The variance that the ground gains in a day, and in a jump of one noise.
_DRIFT, _JUMP = _F(0.12), _F(4)
#: The same for a jump between the two sides. With more, the noise of the nearer one shows.
_JUMP_BETWEEN = _F(0.05)
#: The terms of the error's variance: for any pixel, for its noise, for the fit's own variance,
#: and for a change between the two sides whose day is unknown.
_ERROR_TERMS = (_F(0.015), _F(0.02), _F(0.09), _F(0.2))


@dataclass(frozen=True)
class Series:
    """The observations of some pixels round one day."""

    #: int16 (place, plane, pixel): value x 10000. Any value may stand where the weight is 0.
    values: np.ndarray
    #: uint8 (place, pixel). Only the ratios between a pixel's weights matter.
    weights: np.ndarray
    #: The places that are used, oldest first, and how many days after that day each one's pass was.
    places: Sequence[int]
    days: Sequence[float]
    #: How many planes, from the first, are the bands that spectra are compared in.
    spectral: int


class Fit(NamedTuple):
    """int16 (plane, pixel) unless it is said otherwise, and NODATA where nothing has weight."""

    values: np.ndarray
    #: In the values' units. It ranks the pixels well, and its scale needs calibrating.
    error: np.ndarray
    #: uint16 (pixel,): whole days to the nearest observation, rounded up, or NO_DAYS.
    days: np.ndarray
    #: (3, plane, pixel): the fit from before the day, that from after it, and the weighted mean.
    #: A side that has no observation repeats the other.
    parts: np.ndarray


@kernel
def _load(values: np.ndarray, start: int, x: np.ndarray) -> None:
    for plane in range(len(x)):
        line = values[plane, start : start + LANES]
        for lane in range(line.size):
            x[plane, lane] = line[lane]


@kernel
def _add_squares(one: np.ndarray, other: np.ndarray, bands: int, squared: np.ndarray) -> None:
    """Add the mean squared distance between two (plane, lane) spectra."""
    each = ONE / _F(bands)
    for band in range(bands):
        for lane in range(LANES):
            apart = units_apart(one[band, lane], other[band, lane])
            squared[lane] += each * apart * apart


@kernel
def _filter(
    x: np.ndarray,
    w: np.ndarray,
    t: np.ndarray,
    places: range,
    noise: np.ndarray,
    bands: int,
    level: np.ndarray,
) -> tuple[np.ndarray, np.ndarray]:
    """Follow these passes towards the day, and fill the (plane, lane) ``level``.

    Returns its precision on the day, and the days since it was last well observed.
    """
    known, day, gain, squared = filled(ZERO), filled(ZERO), filled(ZERO), filled(ZERO)
    quiet, age = filled(ONE), filled(ZERO)
    for lane in range(LANES):
        quiet[lane] /= noise[lane]
    level.fill(0)
    for n in places:
        _add_squares(x[n], level, bands, squared)
        when = t[n]
        for lane in range(LANES):
            weight, jump = w[n, lane], squared[lane] * quiet[lane]
            spread = _DRIFT * abs(when - day[lane]) * quiet[lane] + _JUMP * weight * jump * jump
            renewed = known[lane] / (ONE + known[lane] * spread) + weight
            gain[lane], squared[lane] = weight / (renewed + TINY), 0
            age[lane] += max(gain[lane], weight) * (abs(when) - age[lane])
            # A pass with no weight changes nothing, so it cannot matter which pixels share lanes.
            known[lane] = renewed if weight > 0 else known[lane]
            day[lane] = when if weight > 0 else day[lane]
        for plane in range(len(level)):
            for lane in range(LANES):
                level[plane, lane] += gain[lane] * (x[n, plane, lane] - level[plane, lane])
    for lane in range(LANES):
        known[lane] /= ONE + known[lane] * _DRIFT * abs(day[lane]) * quiet[lane]
    return known, age


@kernel
def _join(
    past: tuple[np.ndarray, np.ndarray],
    future: tuple[np.ndarray, np.ndarray],
    noise: np.ndarray,
    bands: int,
    out: np.ndarray,
) -> None:
    """Fill the values and the error, from the two sides' levels and what their filters returned."""
    (early, since), (late, until), (plain, noisy, unsure, changed) = past, future, _ERROR_TERMS
    share, variance, before, after = filled(ZERO), filled(ZERO), filled(ZERO), filled(ZERO)
    _add_squares(out[_BEFORE], out[_AFTER], bands, share)
    for lane in range(LANES):
        # A jump between the sides is as likely on any of the days between them.
        jump, both = share[lane] / noise[lane], early[lane] * late[lane]
        daily = both * _JUMP_BETWEEN * jump * jump / (since[lane] + until[lane] + TINY)
        known = early[lane] + late[lane] + TINY
        share[lane] = (late[lane] + daily * since[lane]) / (
            known + daily * (since[lane] + until[lane])
        )
        variance[lane] = plain + noise[lane] * (noisy + unsure / known)
    for plane in range(out.shape[1]):
        for lane in range(LANES):
            one, other = out[_BEFORE, plane, lane], out[_AFTER, plane, lane]
            before[lane] = one if early[lane] > 0 else other
            after[lane] = other if late[lane] > 0 else one
        for lane in range(LANES):
            out[_BEFORE, plane, lane] = before[lane]
        for lane in range(LANES):
            out[_AFTER, plane, lane] = after[lane]
        for lane in range(LANES):
            out[_VALUES, plane, lane] = before[lane] + share[lane] * (after[lane] - before[lane])
        for lane in range(LANES):
            change = after[lane] - before[lane]
            unit = UNIT_DN + _F(2) * UNIT_SHARE * abs(before[lane] + share[lane] * change)
            between = changed * share[lane] * abs(ONE - share[lane]) * change * change
            out[_ERROR, plane, lane] = min(np.sqrt(unit * unit * variance[lane] + between), _MOST)


@kernel
def _mean(x: np.ndarray, w: np.ndarray, t: np.ndarray, mean: np.ndarray) -> np.ndarray:
    """Fill the weighted (plane, lane) ``mean``. Returns the days to the nearest observation."""
    total, nearest = filled(TINY), filled(_F(NO_DAYS))
    mean.fill(0)
    for n in range(len(t)):
        away = np.ceil(abs(t[n]))
        for lane in range(LANES):
            total[lane] += w[n, lane]
            nearest[lane] = min(nearest[lane], away if w[n, lane] > 0 else _F(NO_DAYS))
        for plane in range(len(mean)):
            for lane in range(LANES):
                mean[plane, lane] += w[n, lane] * x[n, plane, lane]
    for plane in range(len(mean)):
        for lane in range(LANES):
            mean[plane, lane] /= total[lane]
    return nearest


@kernel
def _fit(
    values: np.ndarray,
    weights: np.ndarray,
    order: np.ndarray,
    days: np.ndarray,
    past: int,
    bands: int,
    results: np.ndarray,
    nearest: np.ndarray,
) -> None:
    planes, most = values.shape[1], len(order)
    x, near = np.zeros((most, planes, LANES), _F), np.zeros((2, most, bands + 2, LANES), _F)
    w, when, used = np.zeros((most, LANES), _F), np.zeros(most, _F), np.zeros(most, _F)
    out = np.zeros((len(results), planes, LANES), _F)
    for start in range(0, nearest.size, LANES):
        nearest_weights(weights, order, past, start, w, used)
        passes = split = 0
        for n in range(most):
            if used[n]:
                for lane in range(LANES):
                    w[passes, lane] = w[n, lane]
                _load(values[order[n]], start, x[passes])
                when[passes], passes, split = days[n], passes + 1, split + (n < past)
        t = when[:passes]
        noise = discount_outliers(x, w, t, near)
        early = _filter(x, w, t, range(split), noise, bands, out[_BEFORE])
        late = _filter(x, w, t, range(len(t) - 1, split - 1, -1), noise, bands, out[_AFTER])
        _join(early, late, noise, bands, out)
        away, found = _mean(x, w, t, out[_MEAN]), nearest[start : start + LANES]
        for lane in range(found.size):
            found[lane] = np.int32(away[lane])
        for kind in range(len(results)):
            for plane in range(planes):
                line = results[kind, plane, start : start + LANES]
                for lane in range(line.size):
                    own = np.rint(out[kind, plane, lane])
                    line[lane] = np.int32(own if away[lane] < NO_DAYS else _F(NODATA))


def fit(series: Series) -> Fit:
    """Fit every pixel at day 0. A pixel's result depends on no other pixel."""
    order, days = np.array(series.places, np.int64), np.array(series.days, np.float32)
    results = np.empty((_MEAN + 1, *series.values.shape[1:]), np.int16)
    nearest = np.empty(results.shape[2], np.uint16)
    values, weights = map(np.ascontiguousarray, (series.values, series.weights))
    _fit(
        values,
        weights,
        order,
        days,
        int(np.count_nonzero(days <= 0)),
        series.spectral,
        results,
        nearest,
    )
    return Fit(results[_VALUES], results[_ERROR], nearest, results[_BEFORE:])
