"""The robust weights of a fit through time: far observations and lone outliers lose theirs.

Arrays are float32: ``x`` is (pass, plane, lane), ``w`` the (pass, lane) weights, ``t`` the days.
"""

import numpy as np

from cloudfree.machine.compiled import kernel
from cloudfree.rules.lanes import LANES, ONE, TINY, ZERO, filled, units_apart

_F = np.float32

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
