"""Correcting the fit through time in a period's gaps, by the pixels that were seen round them.

As in Zhu et al.'s neighbourhood similar pixel interpolator (2012), pixels that were alike on other
dates are taken to change alike. In place of a search for each pixel, a ridge regression is fitted
on the other dates' values and on the likeness to a few typical pixels. It also sees the local
slopes, from which it learns how far the period's passes are shifted against the others.

A regression on similar pixels is fitted at each of a fixed set of nodes, and a pixel blends the
four round it. What they still miss at a gap's edge is carried a little way into the gap. Nothing
depends on which other pixels are corrected at the same time, and so nothing on the chunk.
"""

from collections.abc import Callable
from dataclasses import dataclass, field
from itertools import product
from typing import NamedTuple

import numpy as np

from cloudfree.geo.grid import Window
from cloudfree.io.compiled import kernel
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

#: Pixels between nodes. They stand halfway between multiples of it, so that few serve a chunk.
_SPACING = 512
_MOST_SEEN = 2000
#: A node's regression is applied by half if it saw this many pixels and this share of its ground.
_FEW_PIXELS, _FEW_SHARE = 50, 0.04
#: The Gaussians that carry residuals into a gap, in points of the subgrid: each one's sigma, its
#: radius, and the share of seen points at which it has half of the say.
_CARRIED = ((3, 8, 0.2), (0.8, 2, 0.08))
_HALO = _CARRIED[0][1] + 1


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


class Subgrid(NamedTuple):
    """A period's values at one point in every cell of a few pixels, as (..., rows, columns)."""

    #: int16 (descriptor x plane, ...), as ``Change`` takes them.
    described: np.ndarray
    #: int16 (plane, ...): what the rule made of the period's own observations.
    seen: np.ndarray
    #: uint8: how sure the mask is of those observations, from 0 for none to 255.
    trust: np.ndarray


def subgrid_step(image: Window) -> int:
    """The side of the subgrid's cells. A small image has too few pixels to spare any."""
    area = image.shape[0] * image.shape[1]
    return 1 if area <= 2**12 else 2 if area <= 2**17 else 4


def subgrid_pixels(rows: np.ndarray, cols: np.ndarray, step: int) -> tuple[np.ndarray, np.ndarray]:
    """The grid's pixels for these points, each of which takes one from its own cell.

    The place in the cell varies. Else every point would lie on the same side of a coarser band's
    pixel, and what is learned from the slopes there would be wrong on the other side.
    """
    return step * rows + cols % step, step * cols + (rows + cols // step) % step


def reach_of(window: Window, step: int) -> Window:
    """All the pixels that can have a say in the correction of a window."""
    near = window.grown((_HALO + 1) * step + _SPACING // 2).aligned(_SPACING)
    return near.grown(_SPACING // 2)


@dataclass(frozen=True)
class Corrector:
    """Corrects the pixels of one rule in one period."""

    #: Gives the subgrid on a window of its points, with no trust outside the image.
    read: Callable[[Window], Subgrid]
    image: Window
    #: By node, its regression and the share of it to apply. Correctors may share what they learn.
    learned: dict[tuple[int, int], tuple[Change, float] | None] = field(default_factory=dict)

    def _learn(self, row: int, col: int) -> tuple[Change, float] | None:
        step, ground = subgrid_step(self.image), Window(row, col, row, col).grown(_SPACING)
        if not (part := ground.overlap(self.image)):
            return None
        points = part.in_cells(step)
        subgrid = self.read(points)
        at = np.flatnonzero(subgrid.trust)
        if not at.size:
            return None
        seen = int(subgrid.trust.sum()) / 255 * step**2
        few = _FEW_PIXELS + _FEW_SHARE * part.shape[0] * part.shape[1]
        if at.size > _MOST_SEEN:  # by the golden ratio, which falls in step with no pattern
            at = at[np.unique((np.arange(_MOST_SEEN) * 0.618034 % 1 * at.size).astype(int))]
        rows, cols = np.divmod(at, points.shape[1])
        nearness = _nearness(step * (rows + points.top), step * (cols + points.left), row, col)
        weights = subgrid.trust[rows, cols] / 255 * (nearness + 0.1) / (nearness.max() + 0.1)
        change = learn_change(
            subgrid.described[:, rows, cols], subgrid.seen[:, rows, cols], weights
        )
        return change, seen**2 / (seen**2 + few**2)

    def _by_likeness(
        self, rows: np.ndarray, cols: np.ndarray, described: np.ndarray, planes: int
    ) -> tuple[np.ndarray, np.ndarray]:
        change = np.zeros((planes, rows.size), np.float32)
        applied = np.zeros(rows.size, np.float32)
        tops, lefts = ((each - _SPACING // 2) // _SPACING for each in (rows, cols))
        for top, left in product(*(range(each.min(), each.max() + 1) for each in (tops, lefts))):
            at = np.flatnonzero((tops == top) & (lefts == left))
            own, sums, shares = described.take(at, axis=1), change.take(at, axis=1), applied[at]
            for corner in product((top, top + 1), (left, left + 1)) if at.size else ():
                node = (corner[0] * _SPACING + _SPACING // 2, corner[1] * _SPACING + _SPACING // 2)
                if node not in self.learned:
                    self.learned[node] = self._learn(*node)
                if found := self.learned[node]:
                    share = _nearness(rows[at], cols[at], *node) * np.float32(found[1])
                    found[0].add(own, share, sums, shares)
            change[:, at], applied[at] = sums, shares
        return change, applied

    def _by_nearness(self, rows: np.ndarray, cols: np.ndarray) -> np.ndarray | float:
        from scipy.ndimage import gaussian_filter, map_coordinates, maximum_filter

        step = subgrid_step(self.image)
        box = Window(int(rows.min()), int(cols.min()), int(rows.max()) + 1, int(cols.max()) + 1)
        points = box.in_cells(step).grown(_HALO)
        subgrid, wanted = self.read(points), np.zeros(points.shape, bool)
        wanted[rows // step - points.top, cols // step - points.left] = True
        # Pixels beside a cloud have little trust, and yet the gap must join them without an edge.
        seen = ((subgrid.trust > 0) & maximum_filter(wanted, 2 * _HALO + 1)).astype(np.float32)
        down, across = np.nonzero(seen)
        if not down.size:
            return 0
        described, planes = subgrid.described[:, down, across], len(subgrid.seen)
        where = subgrid_pixels(down + points.top, across + points.left, step)
        made = described[:planes] + self._by_likeness(*where, described, planes)[0]
        missed = np.zeros((planes, *points.shape), np.float32)
        missed[:, down, across] = subgrid.seen[:, down, across] - made
        carried = np.zeros_like(missed)
        for sigma, radius, half in _CARRIED:
            total, share = (
                gaussian_filter(each, sigma, mode="constant", radius=radius, axes=(-2, -1))
                for each in (missed, seen)
            )
            carried = (total + half * carried) / (share + half)
        between = (np.stack([rows, cols]) - (step - 1) / 2) / step - np.array(points[:2])[:, None]
        return np.stack([map_coordinates(plane, between, order=1) for plane in carried])

    def correct(
        self, rows: np.ndarray, cols: np.ndarray, described: np.ndarray, planes: int
    ) -> tuple[np.ndarray, np.ndarray]:
        """For some pixels of the grid, with their int16 (descriptor x plane, pixel).

        Returns float32 twice: the (plane, pixel) values, and from 0 to 1 for each pixel how far
        seen pixels had a say in it.
        """
        change, applied = self._by_likeness(rows, cols, described, planes)
        return described[:planes] + change + self._by_nearness(rows, cols), applied


def _nearness(rows: np.ndarray, cols: np.ndarray, row: int, col: int) -> np.ndarray:
    """float32: a node's bilinear weight at these pixels."""
    down, across = (
        1 - np.abs(each, dtype=np.float32) / _SPACING for each in (rows - row, cols - col)
    )
    return down * across
