"""Cleaning a mask up, by distances on the ground."""

import numpy as np

from cloudfree.machine.compiled import kernel


def reach(metres: float, pixel: tuple[float, float]) -> int:
    """The most pixels that a distance spans, in either direction."""
    return int(metres / min(pixel) + 1e-6)


def grow(mask: np.ndarray, metres: float, pixel: tuple[float, float]) -> np.ndarray:
    """Set every pixel whose centre is within ``metres`` of a set one's.

    ``mask`` is bool (rows, columns), and ``pixel`` is (width, height) in metres.
    """
    across = np.arange(int(metres / pixel[0] + 1e-6) + 1) * pixel[0]
    heights = np.sqrt(np.maximum(metres**2 - across**2, 0)) / pixel[1] + 1e-6
    if (len(across) == 1 and heights[0] < 1) or not mask.any():
        return mask
    out = np.zeros(mask.shape, np.uint8)
    _grow(np.ascontiguousarray(mask).view(np.uint8), heights.astype(np.uint16), out)
    return out.view(bool)


@kernel
def _grow(mask: np.ndarray, heights: np.ndarray, out: np.ndarray) -> None:
    """``heights[d]`` is how far the disc reaches up and down, ``d`` columns from its middle."""
    rows, cols = mask.shape
    far = np.uint16(heights[0] + 1)
    # First the distance to the nearest set pixel in the same column.
    gap = np.empty((rows, cols), np.uint16)
    last = np.full(cols, far, np.uint16)
    for row in range(rows):
        line, source = gap[row], mask[row]
        for col in range(cols):
            last[col] = 0 if source[col] else min(np.uint16(last[col] + 1), far)
            line[col] = last[col]
    for row in range(rows - 1, -1, -1):
        line = gap[row]
        for col in range(cols):
            last[col] = min(line[col], np.uint16(last[col] + 1))
        if last.min() >= far:
            continue
        for shift in range(min(heights.size, cols)):
            height, count = heights[shift], cols - shift
            for target, near in (
                (out[row, shift:], last[:count]),
                (out[row, :count], last[shift:]),
            ):
                for col in range(count):
                    target[col] |= near[col] <= height


def drop_specks(mask: np.ndarray, metres: float, pixel: tuple[float, float]) -> np.ndarray:
    """Clear whatever a disc of ``metres`` across does not fit into: a morphological opening."""
    return grow(~grow(~mask, metres / 2, pixel), metres / 2, pixel) if metres else mask
