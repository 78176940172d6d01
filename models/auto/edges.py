"""Edges that follow the cloud: a cell's probability is interpolated to its pixels."""

import numpy as np

from cloudfree.sensors.classes import NO_CLASS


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
