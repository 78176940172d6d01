"""Percentiles by a sorting network, which sorts hundreds of pixels in step with vector min and max."""

from functools import lru_cache

import numpy as np

from cloudfree.classes import NODATA
from cloudfree.compiled import kernel

_STRIP = 512  # pixels sorted together; their passes should stay in the processor's cache


@lru_cache(maxsize=64)
def network(size: int) -> np.ndarray:
    """uint32 (n, 2): the pairs to put in order, by Batcher's merge exchange."""
    pairs = []
    top = 1 << max(size - 1, 1).bit_length() - 1
    step = top
    while step:
        merge, residue, gap = top, 0, step
        while gap:
            pairs += [(low, low + gap) for low in range(size - gap) if low & step == residue]
            merge, residue, gap = merge >> 1, step, merge - step
        step >>= 1
    return np.array(pairs, np.uint32).reshape(-1, 2)


def percentiles(values: np.ndarray, count: np.ndarray, percents: list[float]) -> np.ndarray:
    """NumPy's linear percentiles of the clear values, rounded half to even.

    ``values`` is int16 (pass, band, pixel) and ``count`` uint16 (pixel,). Returns int16
    (percent, band, pixel), NODATA where the count is 0.
    """
    passes = len(values)
    out = np.full((len(percents), *values.shape[1:]), NODATA, np.int16)
    if passes:
        counts = np.arange(passes + 1)
        place = np.maximum(counts - 1, 0) * (np.array(percents, float)[:, None] / 100)
        # NODATA is the least int16, so the clear values end up last.
        below = np.minimum(passes - counts + np.floor(place), passes - 1)
        above = np.minimum(below + 1, passes - 1)
        weight = place - np.floor(place)
        _percentiles(
            values,
            count,
            network(passes),
            below.astype(np.uint32),
            above.astype(np.uint32),
            weight,
            out,
        )
    return out


@kernel
def _percentiles(
    values: np.ndarray,
    count: np.ndarray,
    pairs: np.ndarray,
    below: np.ndarray,
    above: np.ndarray,
    weight: np.ndarray,
    out: np.ndarray,
) -> None:
    passes, bands, pixels = values.shape
    strip = np.zeros((passes, _STRIP), np.int16)
    for start in range(0, pixels, _STRIP):
        width = min(_STRIP, pixels - start)
        counts = count[start : start + width]
        for band in range(bands):
            for number in range(passes):
                line, source = strip[number], values[number, band, start : start + width]
                for at in range(width):
                    line[at] = source[at]
            for pair in range(len(pairs)):
                first, second = strip[pairs[pair, 0]], strip[pairs[pair, 1]]
                for at in range(_STRIP):
                    one, other = first[at], second[at]
                    first[at], second[at] = min(one, other), max(one, other)
            for which in range(len(out)):
                line = out[which, band, start : start + width]
                for at in range(width):
                    clear = counts[at]
                    low = np.float64(strip[below[which, clear], at])
                    high = np.float64(strip[above[which, clear], at])
                    share = weight[which, clear]
                    # NumPy interpolates from the nearer end, and the last bit decides a half.
                    exact = (
                        low + (high - low) * share
                        if share < 0.5
                        else high - (high - low) * (1 - share)
                    )
                    line[at] = np.rint(exact)
