"""Neighbourhood filters on float32 (rows, columns) planes."""

import numpy as np

from cloudfree.machine.compiled import kernel


@kernel
def _box(values: np.ndarray, radius: int, out: np.ndarray) -> None:
    rows, cols = values.shape
    share = np.float32(1 / (2 * radius + 1) ** 2)
    column = np.zeros(cols, np.float64)
    for row in range(-radius - 1, radius):
        line = values[min(max(row, 0), rows - 1)]
        for col in range(cols):
            column[col] += line[col]
    padded = np.empty(cols + 2 * radius, np.float32)
    middle = padded[radius : radius + cols]
    for row in range(rows):
        entering, leaving = values[min(row + radius, rows - 1)], values[max(row - radius - 1, 0)]
        for col in range(cols):
            column[col] += np.float64(entering[col]) - leaving[col]
            middle[col] = column[col] * share
        padded[:radius], padded[radius + cols :] = middle[0], middle[cols - 1]
        line = out[row]
        line[:] = 0
        for shift in range(2 * radius + 1):
            shifted = padded[shift : shift + cols]
            for col in range(cols):
                line[col] += shifted[col]


def box_mean(values: np.ndarray, radius: int) -> np.ndarray:
    """The mean over a square of side 2 x radius + 1, with the edges repeated."""
    out = np.empty(values.shape, np.float32)
    _box(np.ascontiguousarray(values, np.float32), radius, out)
    return out


def masked_mean(values: np.ndarray, where: np.ndarray, radius: int) -> np.ndarray:
    """``box_mean`` over the cells in ``where`` alone, and 0 where there are none."""
    if where.all():
        return box_mean(values, radius)
    return box_mean(values * where, radius) / np.maximum(box_mean(where, radius), np.float32(1e-4))
