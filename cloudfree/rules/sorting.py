"""Percentiles by a sorting network, which sorts hundreds of pixels in step, in vector form."""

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


def percentiles(
    values: np.ndarray, count: np.ndarray, percents: list[float], exact: bool = False
) -> np.ndarray:
    """NumPy's linear percentiles of the clear values, rounded half to even.

    ``values`` is int16 (pass, band, pixel) and ``count`` uint16 (pixel,). Returns int16, or with
    ``exact`` unrounded float64, (percent, band, pixel), NODATA where the count is 0.
    """
    places = np.maximum(np.arange(len(values) + 1) - 1, 0) * (
        np.array(percents, float)[:, None] / 100
    )
    return _at_places(values, count, places, exact)


def lower_median(values: np.ndarray, count: np.ndarray) -> np.ndarray:
    """int16 (band, pixel): the middle clear value, or the lower of the two."""
    return _at_places(
        values, count, np.maximum(np.arange(len(values) + 1.0) - 1, 0)[None] // 2, False
    )[0]


def _at_places(
    values: np.ndarray, count: np.ndarray, places: np.ndarray, exact: bool
) -> np.ndarray:
    """``places[i, n]`` is where result ``i`` lies among ``n`` sorted clear values."""
    passes = len(values)
    out = np.full((len(places), *values.shape[1:]), NODATA, float if exact else np.int16)
    if passes:
        # NODATA is the least int16, so the clear values end up last.
        below = np.minimum(passes - np.arange(passes + 1) + np.floor(places), passes - 1).astype(
            np.uint32
        )
        above = np.minimum(below + 1, passes - 1)
        _percentiles(values, count, network(passes), below, above, places % 1, exact, out)
    return out


@kernel
def sort_strip(strip: np.ndarray, pairs: np.ndarray) -> None:
    """Sort each column of (pass, pixel) in place, by the pairs of ``network``."""
    for pair in range(len(pairs)):
        first, second = strip[pairs[pair, 0]], strip[pairs[pair, 1]]
        for at in range(first.size):
            one, other = first[at], second[at]
            first[at], second[at] = min(one, other), max(one, other)


@kernel
def _percentiles(
    values: np.ndarray,
    count: np.ndarray,
    pairs: np.ndarray,
    below: np.ndarray,
    above: np.ndarray,
    weight: np.ndarray,
    unrounded: bool,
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
            sort_strip(strip, pairs)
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
                    line[at] = exact if unrounded else np.rint(exact)
