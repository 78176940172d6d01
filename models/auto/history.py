"""What the ground in a cell looks like, going by the cell's other passes."""

import numpy as np

from cloudfree.machine.compiled import kernel
from cloudfree.models.auto.cells import BLUE, GREEN, QUALITY, RED, SWIR
from cloudfree.sensors.classes import CLOUD, SHADOW, THIN_CLOUD
from cloudfree.sensors.units import NODATA

#: The planes of a reference: int16 DN, but for REFERENCES, the number of passes behind it.
HAZE, GROUND_BLUE, GROUND_RED, GROUND_NIR, GROUND_SWIR, GROUND_CIRRUS, REFERENCES = range(7)

_NEAREST = 5
_FEWEST, _SEASON = 3, 40  # beyond this many passes, none is taken from over this many days away
# No ground has less blue than this share of its green: the air was over-corrected for.
_LEAST_BLUE = 0.3
_CLEAR_HAZE = 400  # DN, at the surface
_HAZIER = 250  # DN over the least hazy passes, at which a pass stops being a reference
_STRIP, _MOST = 1024, np.int16(32767)


def haze_of(blue: np.ndarray, red: np.ndarray) -> np.ndarray:
    """The haze-optimised transform, in DN: cloud raises it, and soil and shadow hardly do.

    The second term is for thick cloud, where an old sensor's blue saturates before its red.
    """
    return blue - np.minimum(0.5 * red, 2200.0)


@kernel
def _two_least(haze: np.ndarray, usable: np.ndarray, out: np.ndarray) -> None:
    """Of (pass, cell) arrays, each cell's least and second least usable haze, or infinity."""
    out[:] = np.inf
    lowest, second = out[0], out[1]
    for place in range(len(haze)):
        own, allowed = haze[place], usable[place]
        for at in range(own.size):
            value = own[at] if allowed[at] else np.float32(np.inf)
            second[at] = min(second[at], max(lowest[at], value))
            lowest[at] = min(lowest[at], value)


def _least_hazy(cells: np.ndarray, haze: np.ndarray) -> np.ndarray:
    """bool (pass, cell): the passes that may serve as each cell's references."""
    seen, least = cells[:, BLUE] != NODATA, np.empty((2, cells.shape[2]), np.float32)
    passed = seen.copy()
    for code in (CLOUD, THIN_CLOUD, SHADOW):
        passed &= cells[:, QUALITY] != code
    sound = passed & [each[BLUE] >= _LEAST_BLUE * each[GREEN] for each in cells]
    # Over-corrected observations are left out if clear ones remain. Those that the quality layer
    # rejects come last, since it rejects every observation of a white roof.
    _two_least(haze, sound, least)
    usable = sound | (passed & (least[1] >= _CLEAR_HAZE))
    usable |= seen & (passed.sum(axis=0, dtype=np.uint16) < 2)
    _two_least(haze, usable, least)
    # One pass can be over-corrected for the atmosphere, and must not set the level alone.
    lowest, second = least.astype(np.float64)
    several = usable.sum(axis=0, dtype=np.uint16) >= 4
    level = np.where(several, np.minimum(second, lowest + _HAZIER), lowest)
    return usable & (haze <= level + _HAZIER + 0.3 * np.maximum(level - 800, 0))


@kernel
def _keep_three_least(values: np.ndarray, floor: np.ndarray, least: np.ndarray) -> None:
    """No median of five or fewer is beyond the third. A ``floor`` of _MOST leaves a cell out."""
    first, second, third = least[0], least[1], least[2]
    for at in range(values.size):
        value, one, two = max(values[at], floor[at]), first[at], second[at]
        first[at], second[at] = min(one, value), min(two, max(one, value))
        third[at] = min(third[at], max(two, value))


@kernel
def _medians(
    cells: np.ndarray,
    haze: np.ndarray,
    chosen: np.ndarray,
    place: int,
    others: np.ndarray,
    most: np.ndarray,
    out: np.ndarray,
) -> None:
    """One pass's references. A cell takes from ``others`` in turn while it has under ``most``."""
    least, floor = np.empty((REFERENCES, 3, _STRIP), np.int16), np.empty(_STRIP, np.int16)
    for start in range(0, cells.shape[2], _STRIP):
        stop = start + _STRIP
        blue, found = cells[place, BLUE, start:stop], out[REFERENCES, start:stop]
        least[:], found[:] = _MOST, 0
        for turn, other in enumerate(others):
            usable, limit = chosen[other, start:stop], most[turn]
            wanted, taken = np.int16(0), np.int16(0)
            for at in range(found.size):
                wants = np.int16((found[at] < limit) & (blue[at] != NODATA))
                takes = np.int16(wants & usable[at])
                floor[at] = np.int16(_MOST + takes)  # which wraps round to the least int16
                found[at] += takes
                wanted, taken = np.int16(wanted | wants), np.int16(taken | takes)
            if not wanted:
                break
            if not taken:
                continue
            _keep_three_least(haze[other, start:stop], floor, least[HAZE])
            for plane in range(GROUND_BLUE, REFERENCES):
                own = BLUE if plane == GROUND_BLUE else plane  # the others have the same numbers
                _keep_three_least(cells[other, own, start:stop], floor, least[plane])
        for plane in range(REFERENCES):
            # Of two middles: haze raises the first two planes and the last; shadow lowers the rest.
            lower = np.int16(not GROUND_RED <= plane <= GROUND_SWIR)
            line, (first, second, third) = out[plane, start:stop], least[plane]
            for at in range(found.size):
                one, two, three, count = first[at], second[at], third[at], found[at] - lower
                middle = one if count < 2 else two if count < 4 else three
                line[at] = middle if found[at] else 0


def references(cells: np.ndarray, days: np.ndarray) -> np.ndarray:
    """For each pass, the medians of the five clearest-looking other passes nearest to it in time.

    ``cells`` is int16 (pass, plane, rows, columns), oldest first, and ``days`` float64 (pass,).
    Returns int16 (pass, plane, rows, columns).
    """
    flat, places = cells.reshape(*cells.shape[:2], -1), np.arange(len(cells))
    haze = np.empty((len(cells), flat.shape[2]), np.float32)
    for own, each in zip(haze, flat, strict=True):
        own[:] = haze_of(each[BLUE].astype(np.float32), each[RED].astype(np.float32))
    chosen = _least_hazy(flat, haze)
    haze = haze.clip(NODATA, _MOST, out=haze).astype(np.int16)
    out = np.empty((len(cells), REFERENCES + 1, flat.shape[2]), np.int16)
    for place in range(len(cells)):
        apart = abs(days - days[place])
        others = np.lexsort((abs(places - place), places > place, apart))[1:]  # ties: the earlier
        most = np.where(apart[others] > _SEASON, _FEWEST, _NEAREST).astype(np.int16)
        _medians(flat, haze, chosen, place, others.copy(), most, out[place])
    return out.reshape(*out.shape[:2], *cells.shape[2:])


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
