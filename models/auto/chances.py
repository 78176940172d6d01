"""From each quarter's chance of cloud or shadow to the classes of pixels."""

from dataclasses import replace

import numpy as np
from numpy.typing import ArrayLike

from cloudfree.methods.masks.base import Decision, Evidence, Mask
from cloudfree.models.auto.cells import WORKING_BYTES, Cells
from cloudfree.models.auto.planes import PLANES, quarters
from cloudfree.rasters.kernels import enlarged, neighbour_max
from cloudfree.sensors.classes import CLEAR, CLOUD, NO_CLASS
from cloudfree.sensors.units import NODATA

#: The planes of the evidence, which is uint8: the percent chance of cloud or shadow, the class if
#: the quarter is rejected, and its class if it is kept. All are NO_CLASS where nothing was seen.
#: The last is 1 just beyond the scene's edge, where the others come from the quarter beside it.
CHANCE, REJECTED, KEPT, _BORROWED = range(4)
#: For each quarter: the cells, and three planes of floats to compare them by.
_BYTES_A_PASS = (2 * PLANES + 3 * 4) / 4


def _shares(cell: int) -> np.ndarray:
    """float32 (pixel, 3): the weights of the cell before, the pixel's own, and the one after."""
    from_middle = (np.arange(cell, dtype=np.float32) + 0.5) / cell - 0.5
    return np.stack(
        [np.maximum(-from_middle, 0), 1 - abs(from_middle), np.maximum(from_middle, 0)], 1
    )


def around(values: np.ndarray, rows: np.ndarray, cols: np.ndarray) -> np.ndarray:
    """(3, 3, n): these cells of (rows, columns) with their neighbours. The edges are repeated."""
    down, across = np.ogrid[:3, :3]
    return np.pad(values, 1, "edge")[rows + down[..., None], cols + across[..., None]]


def interpolate(percent: np.ndarray, cell: int) -> np.ndarray:
    """float32 (n, cell, cell): the bilinear values at the pixels of the cells from ``around``.

    A neighbour that is NO_CLASS counts as the cell itself.
    """
    known = np.where(percent == NO_CLASS, percent[1, 1], percent).astype(np.float32)
    shares = _shares(cell)
    return np.einsum("ia,jb,abn->nij", shares, shares, known, optimize=True)


def by_cells(pixels: np.ndarray, cell: int) -> np.ndarray:
    """A view of (rows x cell, columns x cell) as (rows, columns, cell, cell)."""
    return pixels.reshape(len(pixels) // cell, cell, -1, cell).swapaxes(1, 2)


def _as_seen(evidence: np.ndarray) -> np.ndarray:
    return np.where(evidence[_BORROWED] == 1, np.uint8(NO_CLASS), evidence)


class ChanceMask(Mask):
    """Judges each quarter of a cell, by the cells of all passes of the period and its history."""

    def __init__(self, cells: Cells, threshold: float | None = None) -> None:
        self.base, self.layers, self.decision = cells, cells.layers, _ChanceDecision(threshold)
        quarter = cells.tiles.reading_cell
        self.tiles = replace(
            cells.tiles,
            cell=quarter,
            reading_cell=1,
            align=2,
            rim=quarter,
            working_bytes=WORKING_BYTES / quarter**2,
            bytes_a_pass=_BYTES_A_PASS,
        )

    def evidence(
        self, cells: np.ndarray, chance: ArrayLike, rejected: ArrayLike, kept: ArrayLike
    ) -> Evidence:
        """One pass's evidence, from the values of its planes for every quarter."""
        unseen = quarters(cells)[0] == NODATA
        evidence = np.zeros((_BORROWED + 1, *unseen.shape), np.uint8)
        evidence[CHANCE], evidence[REJECTED], evidence[KEPT] = chance, rejected, kept
        if not unseen.any():
            return Evidence(evidence, self.tiles.cell)
        nearby = neighbour_max(evidence[CHANCE] * ~unseen, 1)
        np.copyto(evidence, NO_CLASS, where=unseen)
        # A coarse read can miss a scene's last pixels, which must not be lost.
        if self.tiles.cell > 1:
            beside = unseen & neighbour_max(~unseen, 1)
            evidence[CHANCE, beside] = nearby[beside]
            evidence[REJECTED:, beside] = np.array([[CLOUD], [CLEAR], [1]])
        return Evidence(evidence, self.tiles.cell)


class _ChanceDecision(Decision):
    """Rejects a pixel whose chance of cloud or shadow is over the threshold.

    With none, every chance is 0 or 100.
    """

    def __init__(self, threshold: float | None) -> None:
        super().__init__()
        self._limit = 50.0 if threshold is None else float(threshold)
        self.threshold = None if threshold is None else self._limit

    def classes(self, found: Evidence, described: bool = False) -> np.ndarray:
        evidence, cell = _as_seen(found.values) if described else found.values, found.cell
        over = (chance := evidence[CHANCE]) > self._limit
        pixels = enlarged(np.where(over, evidence[REJECTED], evidence[KEPT]), cell)
        if cell == 1 or over.all() or not over.any():
            return pixels
        border = neighbour_max(over, 1) & neighbour_max(~over, 1) & (chance != NO_CLASS)
        rows, cols = np.nonzero(border)
        near = around(chance, rows, cols)
        # The rejected pixels of a cell that is itself kept take its worst neighbour's class.
        worst = np.where(near == NO_CLASS, 0, near).reshape(9, -1).argmax(axis=0)
        kinds = around(evidence[REJECTED], rows, cols).reshape(9, -1)
        kind = kinds[np.where(over[rows, cols], 4, worst), np.arange(rows.size)]
        by_cells(pixels, cell)[rows, cols] = np.where(
            np.rint(interpolate(near, cell)) > self._limit,
            kind[:, None, None],
            evidence[KEPT, rows, cols, None, None],
        )
        return pixels

    def percent_clear(self, found: Evidence) -> np.ndarray:
        chance, cell = _as_seen(found.values)[CHANCE], found.cell
        pixels, (rows, cols) = enlarged(chance.copy(), cell), np.nonzero(chance != NO_CLASS)
        smooth = interpolate(around(chance, rows, cols), cell)
        by_cells(pixels, cell)[rows, cols] = 100 - np.rint(smooth)
        return pixels
