"""Placing a swath on the grid: each output pixel takes the swath pixel whose centre is nearest.

Nearness is on the globe, so it does not matter that scans overlap at the edges (the bow-tie).
"""

from functools import lru_cache

import numpy as np

from cloudfree.geo.grid import Grid, Window
from cloudfree.rasters.geolocation import FRAMES, HALF_DIAGONAL, to_sphere
from cloudfree.rasters.placement import Placement, Scattered
from cloudfree.rasters.swath import swath_positions
from cloudfree.sensors.scene import Asset
from cloudfree.store import Store

#: How far a pixel of each column may reach. Relief spreads pixels apart, hence the slack.
_REACH = 1.4 * HALF_DIAGONAL


def _candidates(points: np.ndarray, targets: np.ndarray) -> np.ndarray:
    """Flat indices of all the swath pixels that can reach a target, and of some that cannot."""
    flat, near = points.reshape(-1, 3), np.ones(points.shape[0] * FRAMES, bool)
    for axis in range(3):
        low, high = targets[:, axis].min() - _REACH.max(), targets[:, axis].max() + _REACH.max()
        near &= (flat[:, axis] >= low) & (flat[:, axis] <= high)
    return np.flatnonzero(near)


def _beyond_rim(
    points: np.ndarray, rows: np.ndarray, cols: np.ndarray, targets: np.ndarray
) -> np.ndarray:
    """Whether each target lies over half a pixel outside the swath from its nearest pixel."""
    beyond = np.zeros(len(rows), bool)
    for rim, down, across in (
        (rows == 0, 1, 0),
        (rows == len(points) - 1, -1, 0),
        (cols == 0, 0, 1),
        (cols == FRAMES - 1, 0, -1),
    ):
        at = np.flatnonzero(rim)
        own = points[rows[at], cols[at]]
        outward = own - points[rows[at] + down, cols[at] + across]
        beyond[at] |= ((targets[at] - own) * outward).sum(axis=1) > 0.55 * (outward**2).sum(axis=1)
    return beyond


def nearest_pixels(points: np.ndarray, targets: np.ndarray) -> np.ndarray:
    """int64 (target,): the flat index into ``points`` (rows, 1354, 3), or -1 off the swath."""
    from scipy.spatial import KDTree

    found = np.full(len(targets), -1)
    asked = np.flatnonzero(np.isfinite(targets[:, 0]))
    if not asked.size or not (near := _candidates(points, targets[asked])).size:
        return found
    tree = KDTree(points.reshape(-1, 3)[near], 16, compact_nodes=False, balanced_tree=False)
    distance, nearest = tree.query(targets[asked], distance_upper_bound=_REACH.max())
    hit = np.isfinite(distance)
    asked, distance, nearest = asked[hit], distance[hit], near[nearest[hit]]
    rows, cols = np.divmod(nearest, FRAMES)
    kept = (distance <= _REACH[cols]) & ~_beyond_rim(points, rows, cols, targets[asked])
    found[asked[kept]] = nearest[kept]
    return found


@lru_cache(maxsize=12)
def place_swath(grid: Grid, window: Window, located_by: Asset, store: Store) -> Placement | None:
    """How ``window`` lies on a swath, or None where the two do not meet."""
    rows, cols = np.mgrid[window.top : window.bottom, window.left : window.right] + 0.5
    targets = to_sphere(*grid.to_lonlat(rows.ravel(), cols.ravel()))
    found = nearest_pixels(swath_positions(located_by, store), targets).reshape(window.shape)
    return Scattered(*np.divmod(found, FRAMES), found >= 0) if found.max() >= 0 else None
