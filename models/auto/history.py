"""What the ground in a cell looked like before and after each pass, going by the other passes."""

from collections.abc import Callable, Collection, Iterator
from typing import NamedTuple

import numpy as np

from cloudfree.models.auto.planes import (
    BLUE,
    CIRRUS,
    FIRST_CLOUD,
    FIRST_SHADOW,
    GREEN,
    haze_of,
    light_of,
    reflectance,
    seen_in,
)
from cloudfree.sensors.units import SCALE

#: A reference is float32 (plane, rows, columns): reflectance from BLUE to SWIR, and then these.
#: TRUST is how clear its passes looked, from 0 to 1. SUPPORT is the sum of their weights, which
#: is about 1 for a clear pass of the day before, and 0 where there is no reference.
TRUST, SUPPORT = CIRRUS, CIRRUS + 1

# A pass's weight falls to a third in this many days, so that a reference follows the season.
_DAYS = 10
# It halves at this much haze over the cell's clearest pass, which is about that of a clear day.
_HAZE = 0.012
# The clearest pass's haze may drift this much a day, and its light by this share.
_HAZE_DRIFT, _LIGHT_DRIFT = 0.0003, 0.01
# No ground has less blue than this share of its green: the air was over-corrected for.
_LEAST_BLUE = 0.35
# A pass with less than this share of the cell's usual light is likely to lie in a shadow.
_SHADED = 0.7
_HELD = 12  # references from after a pass are made for this many at a time, to bound the memory


def _least_nearby(values: np.ndarray, days: np.ndarray, drift: float) -> np.ndarray:
    """For each of (pass, ...), the least of any pass's value plus ``drift`` x the days between."""
    steps = (np.diff(days) * drift).astype(np.float32)
    for place, step in enumerate(steps):
        np.minimum(values[place + 1], values[place] + step, out=values[place + 1])
    for place, step in reversed(list(enumerate(steps))):
        np.minimum(values[place], values[place + 1] + step, out=values[place])
    return values


def _clear_share(cells: np.ndarray) -> np.ndarray:
    return (SCALE - cells[FIRST_CLOUD] - cells[FIRST_SHADOW]) * np.float32(1 / SCALE)


def _weights(cells: np.ndarray, days: np.ndarray) -> tuple[np.ndarray, np.ndarray, np.ndarray]:
    """float32 (pass, rows, columns): how well each observation can stand for the ground.

    No weight is 0, so a roof that looks like cloud on every date still has a reference. Beside
    them come each observation's haze over that of the clearest pass near it, and the logarithm of
    its light over that of the best lit.
    """
    weights, hazier, lighter = np.empty((3, len(cells), *cells.shape[2:]), np.float32)
    for own, weight, level in zip(cells, weights, hazier, strict=True):
        bands, seen = reflectance(own), seen_in(own)
        sound = np.float32(0.05) + np.float32(0.95) * (bands[BLUE] >= _LEAST_BLUE * bands[GREEN])
        clear = _clear_share(own) * sound
        weight[:] = (clear * clear + np.float32(1e-3)) * seen
        level[:] = haze_of(bands) + 4 * _HAZE * (1 - clear) + ~seen
    _least_nearby(hazier, days, _HAZE_DRIFT)
    for own, weight, level, dimmest in zip(cells, weights, hazier, lighter, strict=True):
        bands = reflectance(own)
        np.subtract(haze_of(bands), level, out=level)
        weight /= 1 + np.square(np.maximum(level, 0) / _HAZE)
        dimmest[:] = -np.log(light_of(bands) * np.minimum(2 * weight + np.float32(1e-3), 1))
    _least_nearby(lighter, days, _LIGHT_DRIFT)
    for own, weight, level in zip(cells, weights, lighter, strict=True):
        level += np.log(light_of(reflectance(own)))
        weight *= np.exp(4 * np.minimum(level - np.float32(np.log(_SHADED)), 0))
    return weights, hazier, lighter


def _running_means(
    cells: np.ndarray, days: np.ndarray, weights: np.ndarray, order: range
) -> Iterator[tuple[int, Callable[[], np.ndarray]]]:
    """Each place in ``order``, and a way to get the weighted mean of the passes before it."""
    sums = np.zeros((SUPPORT + 1, *cells.shape[2:]), np.float32)

    def mean() -> np.ndarray:
        found = sums * (1 / np.maximum(sums[SUPPORT], np.float32(1e-20)))
        found[SUPPORT] = sums[SUPPORT]
        return found

    for place in order:
        yield place, mean
        weight = weights[place]
        sums[:TRUST] += cells[place, :TRUST] * (weight * np.float32(1 / SCALE))
        sums[TRUST] += _clear_share(cells[place]) * weight
        sums[SUPPORT] += weight
        if (following := place + order.step) in order:
            sums *= np.float32(np.exp(-abs(days[following] - days[place]) / _DAYS))
            if sums[SUPPORT].min() < 1e-15:  # forgotten, before floats this small turn slow
                sums *= sums[SUPPORT] > 1e-15


class Comparison(NamedTuple):
    """What the other passes say of one. Its arrays are float32 ([plane,] rows, columns)."""

    place: int
    #: References. A change on the ground matches one of them, and a cloud or a shadow neither.
    before: np.ndarray
    after: np.ndarray
    #: Its haze over that of the clearest pass near it, and ln(its light / that of the best lit).
    hazier: np.ndarray
    lighter: np.ndarray


def comparisons(
    cells: np.ndarray, days: np.ndarray, places: Collection[int]
) -> Iterator[Comparison]:
    """One for each of ``places``, oldest first.

    ``cells`` is int16 (pass, plane, rows, columns), oldest first, and ``days`` float64 (pass,).
    """
    weights, hazier, lighter = _weights(cells, days)
    left, after = sorted(places), dict[int, np.ndarray]()
    for place, before in _running_means(cells, days, weights, range(left[-1] + 1)):
        if place not in places:
            continue
        if not after:
            group, left = left[:_HELD], left[_HELD:]
            backwards = _running_means(cells, days, weights, range(len(cells) - 1, place - 1, -1))
            after = {each: mean() for each, mean in backwards if each in group}
        yield Comparison(place, before(), after.pop(place), hazier[place], lighter[place])
