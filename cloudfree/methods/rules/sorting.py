"""Percentiles by a sorting network, which sorts hundreds of pixels in step, in vector form."""

from functools import lru_cache

import numpy as np

from cloudfree.io.compiled import kernel
from cloudfree.sensors.units import NODATA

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


def percentile(
    values: np.ndarray, count: np.ndarray, percent: float, exact: bool = False
) -> np.ndarray:
    """NumPy's linear percentile of the clear values, rounded half to even.

    ``values`` is int16 (pass, band, pixel) and ``count`` uint16 (pixel,). Returns int16, or with
    ``exact`` unrounded float64, (band, pixel), NODATA where the count is 0.
    """
    return _at_places(values, count, _last_places(len(values)) * (percent / 100), exact)


def lower_median(values: np.ndarray, count: np.ndarray) -> np.ndarray:
    """int16 (band, pixel): the middle clear value, or the lower of the two."""
    return _at_places(values, count, _last_places(len(values)) // 2, False)


def _last_places(passes: int) -> np.ndarray:
    return np.maximum(np.arange(passes + 1.0) - 1, 0)


def _at_places(
    values: np.ndarray, count: np.ndarray, places: np.ndarray, exact: bool
) -> np.ndarray:
    """``places[n]`` is where the result lies among ``n`` sorted clear values."""
    passes, out = len(values), np.full(values.shape[1:], NODATA, float if exact else np.int16)
    if passes:
        # NODATA is the least int16, so the clear values end up last.
        below = np.minimum(passes - np.arange(passes + 1) + np.floor(places), passes - 1)
        _percentiles(values, count, network(passes), below.astype(np.int16), places % 1, exact, out)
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
def _pick_rows(strip: np.ndarray, rows: np.ndarray, out: np.ndarray) -> None:
    """``out[i] = strip[rows[i], i]``, all int16.

    Blending whole rows in vector form is faster than fetching each pixel from its own.
    """
    out[:], first, last = 0, np.int16(len(strip)), np.int16(-1)
    for at in range(rows.size):
        first, last = min(first, rows[at]), max(last, rows[at])
    for row in range(first, last + 1):
        source, own = strip[row], np.int16(row)
        for at in range(rows.size):
            out[at] |= np.int16(source[at] & -np.int16(rows[at] == own))


@kernel
def _percentiles(
    values: np.ndarray,
    count: np.ndarray,
    pairs: np.ndarray,
    below: np.ndarray,
    weight: np.ndarray,
    unrounded: bool,
    out: np.ndarray,
) -> None:
    passes, bands, pixels = values.shape
    strip, ends = np.zeros((passes, _STRIP), np.int16), np.empty((2, _STRIP), np.int16)
    rows, shares = np.zeros((2, _STRIP), np.int16), np.empty(_STRIP)
    for start in range(0, pixels, _STRIP):
        width = min(_STRIP, pixels - start)
        for at, clear in enumerate(count[start : start + width]):
            rows[0, at], rows[1, at] = below[clear], min(below[clear] + 1, passes - 1)
            shares[at] = weight[clear]
        for band in range(bands):
            for number in range(passes):
                line, source = strip[number], values[number, band, start : start + width]
                for at in range(width):
                    line[at] = source[at]
            sort_strip(strip, pairs)
            for end in range(2):
                _pick_rows(strip, rows[end], ends[end])
            result = out[band, start : start + width]
            for at in range(width):
                low, high, share = np.float64(ends[0, at]), np.float64(ends[1, at]), shares[at]
                # NumPy interpolates from the nearer end, and the last bit decides a half.
                upward, downward = low + (high - low) * share, high - (high - low) * (1 - share)
                exact = upward if share < 0.5 else downward
                result[at] = exact if unrounded else np.rint(exact)
