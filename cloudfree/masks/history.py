"""What the ground in a cell looks like, going by the cell's other passes."""

from typing import Any

import numpy as np

from cloudfree.classes import CLOUD, NODATA, SHADOW, THIN_CLOUD
from cloudfree.compiled import kernel
from cloudfree.masks.cells import BLUE, GREEN, QUALITY, RED, SWIR

#: The planes of a reference: int16 DN, but for REFERENCES, the number of passes behind it.
HAZE, GROUND_BLUE, GROUND_RED, GROUND_NIR, GROUND_SWIR, GROUND_CIRRUS, REFERENCES = range(7)

_NEAREST = 5
_FEWEST, _SEASON = 3, 40  # beyond this many passes, none is taken from over this many days away
# No ground has less blue than this share of its green: the air was over-corrected for.
_LEAST_BLUE = 0.3
_CLEAR_HAZE = 400  # DN, at the surface
_HAZIER = 250  # DN over the least hazy passes, at which a pass stops being a reference


def haze_of(blue: Any, red: Any) -> Any:
    """The haze-optimised transform, in DN: cloud raises it, and soil and shadow hardly do.

    The second term is for thick cloud, where an old sensor's blue saturates before its red.
    """
    return blue - np.minimum(0.5 * red, 2200.0)


_haze_of = kernel(haze_of)


@kernel
def _middle(values: np.ndarray, count: int, upper: bool) -> int:
    """The median of the first ``count``; of two middles, the upper or the lower."""
    if count == _NEAREST:
        a, b, c, d, e = values[0], values[1], values[2], values[3], values[4]
        low, high = max(min(a, b), min(c, d)), min(max(a, b), max(c, d))
        return max(min(low, high), min(max(low, high), e))
    for at in range(1, count):
        for back in range(at, 0, -1):
            one, other = values[back - 1], values[back]
            values[back - 1], values[back] = min(one, other), max(one, other)
    return values[count // 2 if upper else (count - 1) // 2]


@kernel
def _pick_references(series: np.ndarray, haze: np.ndarray, chosen: np.ndarray) -> int:
    """Fill ``chosen`` with the passes that are least hazy, and return how many they are."""
    passes = len(series)
    # First without over-corrected views, if clear ones remain; then with them; and last with what
    # the quality layer rejects, as it does every view of a white roof.
    for leniency in range(3):
        lowest, second, usable, doubted = 1e9, 1e9, 0, False
        for at in range(passes):
            flagged = series[at, QUALITY] in (CLOUD, THIN_CLOUD, SHADOW)
            if series[at, BLUE] == NODATA or (flagged and leniency < 2):
                continue
            if leniency == 0 and series[at, BLUE] < _LEAST_BLUE * series[at, GREEN]:
                doubted = True
                continue
            second, lowest = min(second, max(lowest, haze[at])), min(lowest, haze[at])
            chosen[usable] = at
            usable += 1
        if usable >= 2 and (second < _CLEAR_HAZE or not doubted):
            break
    # One pass can be over-corrected for the atmosphere, and must not set the level alone.
    level = min(second, lowest + _HAZIER) if usable >= 4 else lowest
    count = 0
    for at in chosen[:usable]:
        if haze[at] <= level + _HAZIER + 0.3 * max(level - 800, 0):
            chosen[count] = at
            count += 1
    return count


@kernel
def _cell_references(
    series: np.ndarray,
    days: np.ndarray,
    haze: np.ndarray,
    chosen: np.ndarray,
    near: np.ndarray,
    out: np.ndarray,
) -> None:
    """One cell's (pass, plane) references. ``haze``, ``chosen`` and ``near`` are scratch space."""
    for at in range(len(series)):
        haze[at] = _haze_of(series[at, BLUE], series[at, RED])
    count, after = _pick_references(series, haze, chosen), 0
    for at in range(len(series)):
        while after < count and chosen[after] <= at:
            after += 1
        late, early, found = after, after - 1, 0
        early -= early >= 0 and chosen[early] == at
        while series[at, BLUE] != NODATA and found < _NEAREST and (early >= 0 or late < count):
            back = late >= count or (
                early >= 0 and days[at] - days[chosen[early]] <= days[chosen[late]] - days[at]
            )
            other = chosen[early] if back else chosen[late]
            if found >= _FEWEST and abs(days[at] - days[other]) > _SEASON:
                break
            early, late = early - back, late + (not back)
            near[HAZE, found], near[GROUND_BLUE, found] = haze[other], series[other, BLUE]
            for plane in range(GROUND_RED, REFERENCES):  # these have the same numbers in a cell
                near[plane, found] = series[other, plane]
            found += 1
        # Haze raises the first two and the last, and shadow lowers the others.
        for plane in range(REFERENCES):
            upper = GROUND_RED <= plane <= GROUND_SWIR
            out[at, plane] = _middle(near[plane], found, upper) if found else 0
        out[at, REFERENCES] = found


@kernel
def _references(cells: np.ndarray, days: np.ndarray, out: np.ndarray) -> None:
    passes, planes, size = cells.shape
    # Turned a strip at a time, so that each cell's passes lie together in memory.
    strip, result = np.empty((64, passes, planes), np.int16), np.empty((64, passes, 8), np.int16)
    haze, chosen = np.empty(passes, np.float32), np.empty(passes, np.int64)
    near = np.empty((REFERENCES, _NEAREST), np.int32)
    for start in range(0, size, 64):
        width = min(64, size - start)
        for at in range(passes):
            for plane in range(planes):
                for cell in range(width):
                    strip[cell, at, plane] = cells[at, plane, start + cell]
        for cell in range(width):
            _cell_references(strip[cell], days, haze, chosen, near, result[cell])
        for at in range(passes):
            for plane in range(REFERENCES + 1):
                for cell in range(width):
                    out[at, plane, start + cell] = result[cell, at, plane]


def references(cells: np.ndarray, days: np.ndarray) -> np.ndarray:
    """For each pass, the medians of the five clearest-looking other passes nearest to it in time.

    ``cells`` is int16 (pass, plane, rows, columns), oldest first, and ``days`` float64 (pass,).
    Returns int16 (pass, plane, rows, columns).
    """
    out = np.empty((len(cells), REFERENCES + 1, *cells.shape[2:]), np.int16)
    _references(cells.reshape(*cells.shape[:2], -1), days, out.reshape(*out.shape[:2], -1))
    return out


@kernel
def _difference(one: np.ndarray, other: np.ndarray, out: np.ndarray) -> None:
    apart, total = np.zeros(out.size, np.float32), np.full(out.size, 2000, np.float32)
    for plane in range(SWIR + 1):
        first, second = one[plane], other[plane]
        for at in range(out.size):
            apart[at] += abs(np.float32(first[at]) - np.float32(second[at]))
            total[at] += abs(np.float32(first[at]) + np.float32(second[at]))
    for at in range(out.size):
        seen = (one[BLUE, at] != NODATA) & (other[BLUE, at] != NODATA)
        out[at] = (
            min(np.float32(2) * apart[at] / total[at], np.float32(1)) if seen else np.float32(0.3)
        )


def difference(one: np.ndarray, other: np.ndarray) -> np.ndarray:
    """float32 (rows, columns): how far two passes' cells differ, as a share of their brightness."""
    out = np.empty(one.shape[1:], np.float32)
    _difference(one.reshape(len(one), -1), other.reshape(len(one), -1), out.reshape(-1))
    return out
