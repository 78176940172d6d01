"""From each quarter's chance of cloud or shadow to the classes of pixels."""

import numpy as np
from numpy.typing import ArrayLike

from cloudfree.models.auto import edges
from cloudfree.models.auto.cells import Cells, HistoryMask
from cloudfree.models.auto.planes import quarters
from cloudfree.rasters.kernels import enlarged, neighbour_max
from cloudfree.sensors.classes import CLEAR, CLOUD, NO_CLASS
from cloudfree.sensors.units import NODATA

#: The planes of the evidence, which is uint8: the percent chance of cloud or shadow, the class if
#: the quarter is rejected, and its class if it is kept. All are NO_CLASS where nothing was seen.
#: The last is 1 just beyond the scene's edge, where the others come from the quarter beside it.
CHANCE, REJECTED, KEPT, _BORROWED = range(4)


def _as_seen(evidence: np.ndarray) -> np.ndarray:
    return np.where(evidence[_BORROWED] == 1, np.uint8(NO_CLASS), evidence)


class ChanceMask(HistoryMask):
    """Rejects a pixel whose chance of cloud or shadow is over the threshold."""

    def __init__(self, cells: Cells, threshold: float) -> None:
        super().__init__(cells)
        self._threshold, self.rim = threshold, self.cell

    @property
    def settings(self) -> float:
        return float(self._threshold)

    def evidence(
        self, cells: np.ndarray, chance: ArrayLike, rejected: ArrayLike, kept: ArrayLike
    ) -> np.ndarray:
        """One pass's evidence, from the values of its planes for every quarter."""
        unseen = quarters(cells)[0] == NODATA
        evidence = np.zeros((_BORROWED + 1, *unseen.shape), np.uint8)
        evidence[CHANCE], evidence[REJECTED], evidence[KEPT] = chance, rejected, kept
        if not unseen.any():
            return evidence
        nearby = neighbour_max(evidence[CHANCE] * ~unseen, 1)
        np.copyto(evidence, NO_CLASS, where=unseen)
        if self.cell > 1:  # a coarse read can miss a scene's last pixels, which must not be lost
            beside = unseen & neighbour_max(~unseen, 1)
            evidence[CHANCE, beside] = nearby[beside]
            evidence[REJECTED:, beside] = np.array([[CLOUD], [CLEAR], [1]])
        return evidence

    def label(self, evidence: np.ndarray) -> np.ndarray:
        return np.where(evidence[CHANCE] > self._threshold, evidence[REJECTED], evidence[KEPT])

    def pixel_classes(self, evidence: np.ndarray, cell: int, described: bool) -> np.ndarray:
        evidence = _as_seen(evidence) if described else evidence
        pixels, chance = enlarged(self.label(evidence), cell), evidence[CHANCE]
        over = chance > self._threshold
        if cell == 1 or over.all() or not over.any():
            return pixels
        border = neighbour_max(over, 1) & neighbour_max(~over, 1) & (chance != NO_CLASS)
        rows, cols = np.nonzero(border)
        near = edges.around(chance, rows, cols)
        # The rejected pixels of a cell that is itself kept take its worst neighbour's class.
        worst = np.where(near == NO_CLASS, 0, near).reshape(9, -1).argmax(axis=0)
        kinds = edges.around(evidence[REJECTED], rows, cols).reshape(9, -1)
        kind = kinds[np.where(over[rows, cols], 4, worst), np.arange(rows.size)]
        edges.by_cells(pixels, cell)[rows, cols] = np.where(
            np.rint(edges.interpolate(near, cell)) > self._threshold,
            kind[:, None, None],
            evidence[KEPT, rows, cols, None, None],
        )
        return pixels

    def percent_clear(self, evidence: np.ndarray, cell: int) -> np.ndarray:
        chance = _as_seen(evidence)[CHANCE]
        pixels, (rows, cols) = enlarged(chance.copy(), cell), np.nonzero(chance != NO_CLASS)
        smooth = edges.interpolate(edges.around(chance, rows, cols), cell)
        edges.by_cells(pixels, cell)[rows, cols] = 100 - np.rint(smooth)
        return pixels
