"""A pixel's value on any day, by a robust Whittaker smoother of the first order.

It is solved as a filter from each side of the day, which also gives the fit's precision. Its
penalty gives way where the ground changes abruptly, and a lone observation that is unlike both of
its neighbours loses its weight. All bands share the weights, so a spectrum stays whole.

Arrays are float32: ``x`` is (pass, plane, lane), ``w`` the (pass, lane) weights, ``t`` the days.
"""

from collections.abc import Sequence
from dataclasses import dataclass
from typing import NamedTuple

import numpy as np

from cloudfree.io.compiled import kernel
from cloudfree.sensors.units import NO_DAYS, NODATA

LANES = 256
_F = np.float32
ZERO, ONE, TINY = _F(0), _F(1), _F(1e-20)
#: Two values are one unit apart when they differ by this many DN and this share of their sum.
UNIT_DN, UNIT_SHARE = _F(200), _F(0.1)


# The constants were chosen on withheld passes of five sites, which docs/series.md names.
#: A pixel's noise is this many times its observations' mean squared distance from their
#: neighbours, in units. The mean starts from one observation at ``_USUAL_NOISE``.
_NOISE_GAIN, _USUAL_NOISE = _F(10), _F(0.1)
#: A lone observation keeps half its weight at this squared distance, as a share of the noise.
_OUTLIER = _F(2)
#: That limit is doubled if its nearest neighbour is this many days away, and is divided by
#: ``_CLOUDLIKE`` if it is brighter than both in every band.
_PATIENCE, _CLOUDLIKE = _F(5), _F(4)
#: Each side is followed until its weights add up to this. Farther observations add only time.
_ENOUGH = _F(4)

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


@kernel
def filled(value: np.float32) -> np.ndarray:
    """Arrays of their own cannot overlap, which lets the compiler vectorise the loops on them."""
    lanes = np.empty(LANES, _F)
    for lane in range(LANES):
        lanes[lane] = value
    return lanes


@kernel
def units_apart(one: np.float32, other: np.float32) -> np.float32:
    """The difference of two values in DN, in units that grow with their brightness."""
    return (one - other) / (UNIT_DN + UNIT_SHARE * (abs(one) + abs(other)))


@kernel
def nearest_weights(
    weights: np.ndarray, order: np.ndarray, split: int, start: int, w: np.ndarray, used: np.ndarray
) -> None:
    """Fill ``w`` for these lanes, with each one's greatest weight as 1 and its far ones as 0.

    ``split`` of the ``order`` are before the day. Those that have any weight are marked ``used``.
    """
    most, scale, lanes = filled(ONE), filled(ONE), min(LANES, weights.shape[1] - start)
    for place in order:
        own = weights[place, start : start + lanes]
        for lane in range(lanes):
            most[lane] = max(most[lane], _F(own[lane]))
    for lane in range(LANES):
        scale[lane] /= most[lane]
    for first, last, step in ((split - 1, -1, -1), (split, len(order), 1)):
        left = filled(_ENOUGH)
        for n in range(first, last, step):
            own, found = weights[order[n], start : start + lanes], False
            for lane in range(lanes):
                weight = min(_F(own[lane]) * scale[lane], left[lane])
                w[n, lane], left[lane] = weight, left[lane] - weight
                found |= weight > 0
            used[n] = found


@kernel
def _neighbours(x: np.ndarray, w: np.ndarray, t: np.ndarray, step: int, out: np.ndarray) -> None:
    """For each pass, its neighbour on one side: the bands, how well it is known, and the days.

    An observation of little weight replaces the one before it only in part, which leaves no edge.
    """
    bands, known, day, gain = out.shape[1] - 2, filled(ZERO), filled(ZERO), filled(ZERO)
    last = np.zeros((bands, LANES), _F)
    for n in range(len(t)) if step > 0 else range(len(t) - 1, -1, -1):
        for lane in range(LANES):
            out[n, bands, lane] = known[lane]
            known[lane] += w[n, lane] * (ONE - known[lane])
            gain[lane] = w[n, lane] / (known[lane] + TINY)
        when = t[n]
        for lane in range(LANES):
            out[n, bands + 1, lane] = abs(when - day[lane])
            day[lane] += gain[lane] * (when - day[lane])
        for band in range(bands):
            for lane in range(LANES):
                out[n, band, lane] = last[band, lane]
                last[band, lane] += gain[lane] * (x[n, band, lane] - last[band, lane])


@kernel
def discount_outliers(x: np.ndarray, w: np.ndarray, t: np.ndarray, near: np.ndarray) -> np.ndarray:
    """Lower the weights of observations that lie outside their neighbours. Returns the noise."""
    before, after, bands = near[0], near[1], near.shape[2] - 2
    for side in range(2):
        _neighbours(x, w, t, 1 - 2 * side, near[side])
    noise, total, squared, least = filled(_USUAL_NOISE), filled(ONE), filled(ZERO), filled(ZERO)
    excess, own_noise = np.empty((len(t), LANES), _F), np.empty((len(t), LANES), _F)
    apart = filled(ZERO)
    for n in range(len(t)):
        for lane in range(LANES):
            squared[lane], least[lane] = 0, 1
        for band in range(bands):
            for lane in range(LANES):
                one, other, own = before[n, band, lane], after[n, band, lane], x[n, band, lane]
                apart[lane] = units_apart(own, min(max(own, min(one, other)), max(one, other)))
            for lane in range(LANES):
                squared[lane] += apart[lane] * apart[lane]
                least[lane] = min(least[lane], apart[lane])
        for lane in range(LANES):
            both = before[n, bands, lane] * after[n, bands, lane]
            squared[lane] *= both / _F(bands)
            own_noise[n, lane] = w[n, lane] * both * min(squared[lane], ONE)
            total[lane] += w[n, lane] * both
        for lane in range(LANES):
            noise[lane] += own_noise[n, lane]
        for lane in range(LANES):
            gap = min(before[n, bands + 1, lane], after[n, bands + 1, lane])
            suspicion = _CLOUDLIKE if least[lane] > 0 else ONE
            excess[n, lane] = squared[lane] * suspicion * _PATIENCE / (_PATIENCE + gap)
    scale = filled(_NOISE_GAIN)
    for lane in range(LANES):
        scale[lane] /= total[lane]
    for n in range(len(t)):
        for lane in range(LANES):
            # An outlier must not excuse itself by the noise that it adds.
            ratio = excess[n, lane] / (_OUTLIER * scale[lane] * (noise[lane] - own_noise[n, lane]))
            w[n, lane] /= ONE + ratio * ratio
    for lane in range(LANES):
        noise[lane] *= scale[lane]
    return noise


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
