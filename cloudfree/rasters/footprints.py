"""The source pixels that lie within each pixel of a coarser output: their mean, or the worst."""

import math
from functools import lru_cache, reduce

import numpy as np

from cloudfree.geo.crs import same_crs
from cloudfree.geo.extent import Extent
from cloudfree.geo.grid import Grid, Window
from cloudfree.io.compiled import kernel
from cloudfree.rasters.placement import source_position
from cloudfree.sensors.units import NODATA

#: An edge this near a source pixel's, in such pixels, lies on it.
_ON_EDGE = 1e-3
#: A pixel that spans this many times its due has a corner on each side of the antimeridian.
_TORN = 50


class Footprints:
    """Where each pixel of a window lies in a raster, which has ``ratio`` pixels to its side.

    ``reach`` grows every footprint by that share of its size on each side.
    """

    def __init__(
        self, grid: Grid, window: Window, extent: Extent, ratio: float, reach: float
    ) -> None:
        down = np.arange(window.top, window.bottom + 1.0)
        across = np.arange(window.left, window.right + 1.0)
        self._upright = same_crs(grid.crs, extent.crs) and not any(extent.transform[1:4:2])
        if self._upright:
            rows = source_position(grid, extent, down, np.zeros(1))[0][:, None].repeat(2, 1)
            cols = source_position(grid, extent, np.zeros(1), across)[1][None].repeat(2, 0)
        else:
            rows, cols = source_position(grid, extent, down[:, None], across)
        with np.errstate(invalid="ignore"):
            self._corners = [
                np.where(np.abs(each - np.rint(each)) < _ON_EDGE, np.rint(each), each)
                for each in (rows, cols)
            ]
            spans = [_span(each, reach, _TORN * max(ratio, 1)) for each in self._corners]
        self._samples = math.ceil(2 * ratio)
        height, width = extent.shape
        #: bool (rows, columns): the pixels that lie wholly on the raster.
        self.whole = (
            (spans[0][0] >= 0)
            & (spans[0][1] <= height)
            & (spans[1][0] >= 0)
            & (spans[1][1] <= width)
        )
        tops, bottoms = (each.clip(0, height).astype(np.int32) for each in spans[0])
        lefts, rights = (each.clip(0, width).astype(np.int32) for each in spans[1])
        self._boxes = np.broadcast_arrays(tops, lefts, bottoms, rights)
        self._met = met = (tops < bottoms) & (lefts < rights)
        #: The part of the raster that is needed. None where the two do not meet.
        self.source = None
        if met.any():
            top, left, bottom, right = (each[met] for each in self._boxes)
            self.source = Window(
                int(top.min()), int(left.min()), int(bottom.max()), int(right.max())
            )

    def mean(self, values: np.ndarray, out: np.ndarray) -> None:
        """Fill int16 ``out`` with the means by area of the ``values`` that are not NODATA."""
        assert self.source is not None
        rows, cols = self._corners
        top, left = self.source[:2]
        if self._upright:
            _upright_means(values, top, left, rows[:, 0].copy(), cols[0].copy(), out)
            out[~self._met] = NODATA
        else:
            _sampled_means(values, top, left, rows, cols, self._met, self._samples, out)

    def greatest(self, values: np.ndarray, missing: int) -> np.ndarray:
        """int32 (rows, columns): the greatest of the int32 ``values`` that a footprint meets."""
        assert self.source is not None
        out = np.full(self.whole.shape, missing, np.int32)
        corner = np.array(self.source[:2] * 2, np.int32)[:, None, None]
        _greatest(values, np.stack(self._boxes) - corner, out)
        return out


def _span(corners: np.ndarray, reach: float, longest: float) -> tuple[np.ndarray, np.ndarray]:
    """The first source pixel and the one after the last, along one axis. -1 where there is none."""
    four = (corners[:-1, :-1], corners[:-1, 1:], corners[1:, :-1], corners[1:, 1:])
    low, high = reduce(np.minimum, four), reduce(np.maximum, four)
    sound, margin = high - low < longest, (high - low) * reach
    return np.where(sound, np.floor(low - margin), -1), np.where(sound, np.ceil(high + margin), -1)


@lru_cache(maxsize=4)
def footprints(
    grid: Grid, window: Window, extent: Extent, ratio: float, reach: float
) -> Footprints:
    """Kept, because the bands and passes of a tile share them."""
    return Footprints(grid, window, extent, ratio, reach)


@kernel
def _upright_means(
    band: np.ndarray, top: int, left: int, rows: np.ndarray, cols: np.ndarray, out: np.ndarray
) -> None:
    """``rows`` and ``cols`` are the output's edges, and ``band`` begins at (top, left)."""
    total, area = np.empty(band.shape[1]), np.empty(band.shape[1])
    for i in range(out.shape[0]):
        total[:], area[:] = 0, 0
        low, high = min(rows[i], rows[i + 1]), max(rows[i], rows[i + 1])
        for row in range(max(math.floor(low), top), min(math.ceil(high), top + len(band))):
            share, line = min(high, row + 1) - max(low, row), band[row - top]
            for at in range(line.size):
                weight = share * (line[at] != NODATA)
                total[at] += weight * line[at]
                area[at] += weight
        for j in range(out.shape[1]):
            low, high = min(cols[j], cols[j + 1]), max(cols[j], cols[j + 1])
            summed = seen = 0.0
            for col in range(max(math.floor(low), left), min(math.ceil(high), left + total.size)):
                share = min(high, col + 1) - max(low, col)
                summed += share * total[col - left]
                seen += share * area[col - left]
            out[i, j] = np.rint(summed / seen) if seen > 0 else NODATA


@kernel
def _sampled_means(
    band: np.ndarray,
    top: int,
    left: int,
    rows: np.ndarray,
    cols: np.ndarray,
    met: np.ndarray,
    samples: int,
    out: np.ndarray,
) -> None:
    """The mean at ``samples`` x ``samples`` points, spread evenly between a pixel's corners."""
    for i in range(out.shape[0]):
        for j in range(out.shape[1]):
            summed = seen = 0
            for step in range(samples if met[i, j] else 0):
                down = (step + 0.5) / samples
                row_a = rows[i, j] + down * (rows[i + 1, j] - rows[i, j])
                row_b = rows[i, j + 1] + down * (rows[i + 1, j + 1] - rows[i, j + 1])
                col_a = cols[i, j] + down * (cols[i + 1, j] - cols[i, j])
                col_b = cols[i, j + 1] + down * (cols[i + 1, j + 1] - cols[i, j + 1])
                for other in range(samples):
                    across = (other + 0.5) / samples
                    row = math.floor(row_a + across * (row_b - row_a)) - top
                    col = math.floor(col_a + across * (col_b - col_a)) - left
                    inside = 0 <= row < band.shape[0] and 0 <= col < band.shape[1]
                    if inside and band[row, col] != NODATA:
                        summed += band[row, col]
                        seen += 1
            out[i, j] = np.rint(summed / seen) if seen else NODATA


@kernel
def _greatest(values: np.ndarray, boxes: np.ndarray, out: np.ndarray) -> None:
    """``boxes`` is (top, left, bottom, right) for each pixel of ``out``, which they may raise."""
    for i in range(out.shape[0]):
        for j in range(out.shape[1]):
            most = out[i, j]
            for row in range(boxes[0, i, j], boxes[2, i, j]):
                for col in range(boxes[1, i, j], boxes[3, i, j]):
                    most = max(most, values[row, col])
            out[i, j] = most
