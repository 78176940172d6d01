"""What similar pixels did: how seen pixels differ from their estimates, learned for the others.

As in Zhu et al.'s neighbourhood similar pixel interpolator (2012), pixels that were alike on other
dates are taken to change alike. In place of a search for each pixel, a ridge regression is fitted
on the other dates' values and on the likeness to a few typical pixels. It also sees the local
slopes, from which it learns how far the period's passes are shifted against the others.
"""

from dataclasses import dataclass

import numpy as np

from cloudfree.machine.compiled import kernel
from cloudfree.sensors.units import SCALE

#: A pixel is described by so many int16 values a plane: its fit through time, that fit's three
#: parts, and the fit's slope down, slope across and curvature. All but the first are regressors.
DESCRIPTORS = 7

_LANES, _F = 256, np.float32
_TYPICAL, _PIXELS_A_TYPICAL, _CLUSTER_STEPS = 32, 16, 3
#: The ridge's penalty for each seen pixel, and for all, in reflectance squared.
_RIDGE_EACH, _RIDGE_ALL = 3e-6, 3e-3
#: Full likeness to a typical pixel counts in the regression as this much reflectance.
_LIKENESS = 0.1
#: A seen pixel counts half at this many times the median squared residual, as missed cloud might.
_OUTLIER = 20
#: Half is applied to a pixel this many times farther from all typical ones than nearly any seen.
_STRANGE = 10


@dataclass(frozen=True)
class Change:
    """The regression. All is float32 and in reflectance."""

    #: (regressor,): the seen pixels' mean.
    middle: np.ndarray
    #: (typical, 2 x plane): typical pixels before and after, less that mean.
    typical: np.ndarray
    #: The squared distances at which likeness fades, and at which a pixel is strange.
    near: np.float32
    far: np.float32
    #: (regressor + typical + 1, plane).
    coefficients: np.ndarray

    def add(
        self, described: np.ndarray, shares: np.ndarray, change: np.ndarray, applied: np.ndarray
    ) -> None:
        """Add a share of each pixel's predicted change, in DN, to float32 (plane, pixel).

        ``described`` is int16 (descriptor x plane, pixel). ``applied`` gains the shares that were
        used, which are lower for strange pixels.
        """
        model = (self.middle, self.typical, self.near, self.far, self.coefficients)
        _predict(described[len(change) :], *model, shares, change, applied)


def _squared_to_centres(points: np.ndarray, centres: np.ndarray) -> np.ndarray:
    """(point, centre): the squared distance of every pair."""
    from scipy.spatial.distance import cdist

    return cdist(points, centres, "sqeuclidean")


def _typical_pixels(points: np.ndarray) -> np.ndarray:
    """A few steps of k-means, from pixels that are evenly spread in brightness."""
    count = min(_TYPICAL, max(len(points) // _PIXELS_A_TYPICAL, 1))
    ranks = ((np.arange(count) + 0.5) * len(points) / count).astype(int)
    centres = points[np.argsort(points.sum(axis=1), kind="stable")[ranks]]
    for _ in range(_CLUSTER_STEPS):
        nearest = _squared_to_centres(points, centres).argmin(axis=1)
        centres = np.array([points[nearest == each].mean(axis=0) for each in np.unique(nearest)])
    return centres


@kernel
def _products(rows: np.ndarray, weights: np.ndarray) -> np.ndarray:
    """``rows.T * weights @ rows``. BLAS is ten times slower when its threads meet the chunks'."""
    sums = np.zeros((rows.shape[1], rows.shape[1]))
    for one in range(len(sums)):
        line = np.zeros(len(sums))
        for n in range(len(rows)):
            weighted = weights[n] * rows[n, one]
            for other in range(len(line)):
                line[other] += weighted * rows[n, other]
        for other in range(len(line)):
            sums[one, other] = line[other]
    return sums


def learn_change(described: np.ndarray, seen: np.ndarray, weights: np.ndarray) -> Change:
    """From int16 (descriptor x plane, pixel), the (plane, pixel) seen there, and their weights."""
    planes = len(seen)
    regressors, change = described[planes:].T / SCALE, (seen / SCALE - described[:planes] / SCALE).T
    middle = np.average(regressors, axis=0, weights=weights)
    regressors = np.ascontiguousarray(regressors - middle)
    typical = _typical_pixels(regressors[:, : 2 * planes])
    squared = _squared_to_centres(regressors[:, : 2 * planes], typical)
    usual, most = np.maximum(np.quantile(squared.min(axis=1), [0.5, 0.99]), (1e-6, 1e-3))
    likeness = 1 / (1 + squared / (2 * usual)) ** 2
    likeness *= _LIKENESS / likeness.sum(axis=1, keepdims=True)
    rows = np.ascontiguousarray(
        np.hstack([regressors, likeness, np.ones((len(change), 1)), change])
    )
    robust = weights
    for _ in range(2):
        sums = _products(rows, robust)[:-planes]
        ridge = np.eye(len(sums)) * (_RIDGE_EACH * robust.sum() + _RIDGE_ALL)
        coefficients = np.linalg.solve(sums[:, :-planes] + ridge, sums[:, -planes:])
        made = np.einsum("nr,pr->np", rows[:, :-planes], coefficients.T.copy())
        left = ((change - made) ** 2).sum(axis=1)
        robust = weights / (1 + left / (_OUTLIER * np.median(left) + 1e-6))
    return Change(
        middle.astype(_F),
        typical.astype(_F),
        _F(2 * usual),
        _F(_STRANGE * most),
        coefficients.astype(_F),
    )


@kernel
def _predict(
    regressors: np.ndarray,
    middle: np.ndarray,
    typical: np.ndarray,
    near: np.float32,
    far: np.float32,
    coefficients: np.ndarray,
    shares: np.ndarray,
    change: np.ndarray,
    applied: np.ndarray,
) -> None:
    x, planes = np.zeros((len(middle), _LANES), _F), len(change)
    for start in range(0, len(shares), _LANES):
        linear, alike = np.zeros((planes, _LANES), _F), np.zeros((planes, _LANES), _F)
        for n in range(len(x)):
            line, mean = regressors[n, start : start + _LANES], middle[n]
            for lane in range(line.size):
                x[n, lane] = _F(line[lane]) * _F(1 / SCALE) - mean
            _add_times(x[n], coefficients[n], linear)
        total, least = np.zeros(_LANES, _F), np.full(_LANES, np.inf, _F)
        for k in range(len(typical)):
            likeness = _squared_distances(x, typical[k])
            for lane in range(_LANES):
                least[lane] = min(least[lane], likeness[lane])
                closeness = near / (near + likeness[lane])
                likeness[lane] = closeness * closeness
                total[lane] += likeness[lane]
            _add_times(likeness, coefficients[len(x) + k], alike)
        for lane in range(min(_LANES, len(shares) - start)):
            strange = least[lane] / far
            share = shares[start + lane] / (_F(1) + strange * strange)
            applied[start + lane] += share
            for plane in range(planes):
                own = linear[plane, lane] + alike[plane, lane] * _F(_LIKENESS) / total[lane]
                change[plane, start + lane] += share * _F(SCALE) * (own + coefficients[-1, plane])


@kernel
def _add_times(line: np.ndarray, factors: np.ndarray, out: np.ndarray) -> None:
    for plane, factor in enumerate(factors):
        for lane in range(_LANES):
            out[plane, lane] += factor * line[lane]


@kernel
def _squared_distances(x: np.ndarray, point: np.ndarray) -> np.ndarray:
    squared = np.zeros(_LANES, _F)
    for n, value in enumerate(point):
        for lane in range(_LANES):
            apart = x[n, lane] - value
            squared[lane] += apart * apart
    return squared
