"""Preparing an image and quantising it: steps 1 and 2 of the codebook method."""

from collections.abc import Sequence

import numpy as np

from cloudfree.io.compiled import kernel
from cloudfree.io.machine import cores
from cloudfree.models.codebook.nearest import Index
from cloudfree.sensors.indices import INDICES
from cloudfree.sensors.units import NODATA, STEPS, SUN

#: k-means moves its centres on a sample of this size; every pixel is then assigned.
_SAMPLE = 400_000
_ROUNDS = 25
# In standard deviations of a pixel's eight neighbours, which count as at least _QUIET steps.
_SPIKE, _CALM, _QUIET = 10, 4, 100


@kernel
def repair_spikes(image: np.ndarray) -> np.ndarray:
    """A copy of int16 (band, rows, columns) with error pixels set to their neighbours' median.

    An error is far from its neighbours in one band alone. A small cloud stands out in several.
    """
    out, ring = image.copy(), np.empty((len(image), 8))
    for row in range(1, image.shape[1] - 1 if len(image) > 2 else 0):
        for col in range(1, image.shape[2] - 1):
            odd, spike, whole = 0, -1, image[0, row, col] != NODATA
            for band in range(len(image) if whole else 0):
                total = squares = 0.0
                for at in range(8):
                    cell = at + (at > 3)
                    value = float(image[band, row + cell // 3 - 1, col + cell % 3 - 1])
                    ring[band, at], whole = value, whole and value != NODATA
                    total, squares = total + value, squares + value * value
                spread = max(squares / 8 - (total / 8) ** 2, _QUIET**2)
                away = (image[band, row, col] - total / 8) ** 2 / spread
                odd += away > _CALM**2
                spike = band if away > _SPIKE**2 else spike
            if whole and odd == 1 and spike >= 0:
                out[spike, row, col] = np.rint(np.median(ring[spike]))
    return out


def features(
    pixels: np.ndarray, bands: Sequence[str], min_sun: float, sun_scaled: bool
) -> tuple[np.ndarray, np.ndarray]:
    """From int16 (pixel, band): float64 (lit pixel, feature), and bool (pixel,) for which are lit.

    The sun's elevation is no feature. It leaves out twilight, and undoes the division that made
    reflectance of the visible bands unless ``sun_scaled``.
    """
    if SUN not in bands:
        return pixels.astype(float), np.ones(len(pixels), bool)
    degrees = pixels[:, bands.index(SUN)] * STEPS[SUN]
    lit, kept = degrees >= min_sun, [at for at, band in enumerate(bands) if band != SUN]
    values = pixels[lit][:, kept].astype(float)
    if not sun_scaled:
        sine = np.sin(np.radians(degrees[lit]))
        for column, at in enumerate(kept):
            if bands[at] not in STEPS and bands[at] not in INDICES:
                values[:, column] *= sine
    return values, lit


def spreads(values: np.ndarray) -> np.ndarray:
    """Each column's standard deviation, and at least one step, so that rounding is not blown up."""
    return np.maximum(values.std(axis=0), 1)


@kernel
def _outliers(columns: np.ndarray, count: int) -> np.ndarray:
    """Of centred (band, point): the farthest out, then always the farthest from all those taken."""
    size = columns.shape[1]
    taken, nearest = np.empty(count, np.int64), np.full(size, np.inf, np.float32)
    squares, pick = np.empty(1024, np.float32), (columns * columns).sum(axis=0).argmax()
    for number in range(count):
        taken[number], farthest = pick, np.float32(0)
        for start in range(0, size, 1024):
            near = nearest[start : start + 1024]
            squares[:] = 0
            for band in range(len(columns)):
                line, value = columns[band, start : start + 1024], columns[band, taken[number]]
                for at in range(near.size):
                    squares[at] += (line[at] - value) * (line[at] - value)
            for at in range(near.size):
                near[at] = min(near[at], squares[at])
            for at in range(near.size):
                if near[at] > farthest:
                    pick, farthest = start + at, near[at]
        if farthest == 0:  # there are no more distinct points
            return taken[: number + 1]
    return taken


def _means(values: np.ndarray, index: np.ndarray) -> tuple[np.ndarray, np.ndarray]:
    """The mean of each cluster that has members, and the index renumbered to match."""
    sizes = np.bincount(index)
    sums = np.column_stack([np.bincount(index, column) for column in values.T])
    return sums[sizes > 0] / sizes[sizes > 0, None], (np.cumsum(sizes > 0) - 1)[index]


def quantise(
    values: np.ndarray, count: int, seed: int = 0, scales: np.ndarray | None = None
) -> tuple[np.ndarray, np.ndarray]:
    """k-means on float64 (point, feature), at equal variance, started from extreme outliers.

    Returns at most ``count`` vectors in the units of ``values``, and each point's vector.
    """
    threads = cores()
    scaled = (values - values.mean(axis=0)) / (spreads(values) if scales is None else scales)
    sample = scaled
    if len(scaled) > _SAMPLE:
        drawn = np.random.default_rng(seed).choice(len(scaled), _SAMPLE, replace=False)
        sample = scaled[np.unique([*drawn, *scaled.argmin(axis=0), *scaled.argmax(axis=0)])]
    centres = sample[_outliers(np.ascontiguousarray(sample.T, np.float32), count)]
    for _ in range(_ROUNDS):
        before = centres
        centres = _means(sample, Index(centres).nearest(sample, 1, threads)[:, 0])[0]
        if np.array_equal(before, centres):
            break
    return _means(values, Index(centres).nearest(scaled, 1, threads)[:, 0])
