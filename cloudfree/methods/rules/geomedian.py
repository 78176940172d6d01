"""The spectral geometric median, by Weiszfeld's iteration as Vardi and Zhang amended it."""

from typing import Any

import numpy as np

from cloudfree.io.compiled import kernel
from cloudfree.methods.rules.base import Gives, Output, Reduced, Rule, Stack
from cloudfree.methods.rules.sorting import network, sort_strip
from cloudfree.sensors.units import NODATA, SCALE

# Pixels are iterated side by side, for vector instructions. A finished one makes way for the next.
_LANES = 64
_MOST_STEPS = 10_000
_F = np.float32


@kernel
def _load(
    values: np.ndarray,
    pixel: int,
    lane: int,
    points: np.ndarray,
    clear: np.ndarray,
    guess: np.ndarray,
) -> None:
    """Put a pixel's observations in a lane, with their mean as the first guess."""
    passes, bands, _ = points.shape
    count = 0
    for number in range(passes):
        clear[number, lane] = values[number, 0, pixel] != NODATA
        count += values[number, 0, pixel] != NODATA
    for band in range(bands):
        total = 0.0
        for number in range(passes):
            points[number, band, lane] = values[number, band, pixel]
            total += values[number, band, pixel] * clear[number, lane]
        guess[band, lane] = total / count


@kernel
def _step(
    points: np.ndarray, clear: np.ndarray, guess: np.ndarray, pull: np.ndarray, work: np.ndarray
) -> None:
    """Move every lane's guess once, and leave the squared length of the move in ``work[0]``."""
    passes, bands, _ = points.shape
    squared, weight, total, upon = work[0], work[1], work[2], work[3]
    pull[:], total[:], upon[:] = 0, 0, 0
    for number in range(passes):
        squared[:] = 0
        for band in range(bands):
            for lane in range(_LANES):
                apart = points[number, band, lane] - guess[band, lane]
                squared[lane] += apart * apart
        for lane in range(_LANES):
            away = squared[lane] > 0
            weight[lane] = clear[number, lane] / np.sqrt(squared[lane]) if away else _F(0)
            upon[lane] += _F(0) if away else clear[number, lane]
            total[lane] += weight[lane]
        for band in range(bands):
            for lane in range(_LANES):
                pull[band, lane] += weight[lane] * (points[number, band, lane] - guess[band, lane])
    squared[:] = 0
    for band in range(bands):
        for lane in range(_LANES):
            squared[lane] += pull[band, lane] * pull[band, lane]
    for lane in range(_LANES):
        # An observation right under the guess holds it there, unless the others pull harder.
        strength = np.sqrt(squared[lane])
        weight[lane] = (
            (_F(1) - upon[lane] / strength) / total[lane] if strength > upon[lane] else _F(0)
        )
        squared[lane] *= weight[lane] * weight[lane]
    for band in range(bands):
        for lane in range(_LANES):
            guess[band, lane] += weight[lane] * pull[band, lane]


@kernel
def _geomedian(values: np.ndarray, pixels: np.ndarray, tolerance: float, out: np.ndarray) -> None:
    passes, bands = len(values), len(out)
    points, clear = np.zeros((passes, bands, _LANES), _F), np.zeros((passes, _LANES), _F)
    guess = np.zeros((bands, _LANES), _F)
    pull = np.zeros((bands, _LANES), _F)
    work = np.zeros((4, _LANES), _F)
    held, steps = np.full(_LANES, -1), np.zeros(_LANES, np.int64)
    loaded = finished = 0
    while finished < pixels.size:
        for lane in range(_LANES):
            steps[lane] += 1
            if held[lane] >= 0 and (
                work[0, lane] < tolerance * tolerance or steps[lane] >= _MOST_STEPS
            ):
                for band in range(bands):
                    out[band, held[lane]] = guess[band, lane]
                held[lane] = -1
                finished += 1
            if held[lane] < 0 and loaded < pixels.size:
                held[lane], steps[lane] = pixels[loaded], 0
                _load(values, pixels[loaded], lane, points, clear, guess)
                loaded += 1
        _step(points, clear, guess, pull, work)


@kernel
def _distances(
    observation: np.ndarray, middle: np.ndarray, start: int, sums: np.ndarray, out: np.ndarray
) -> None:
    """(3, pixel): Euclidean, cosine and Bray-Curtis distances, infinite where not clear."""
    width = min(out.shape[1], middle.shape[1] - start)
    squared, product, own_size = sums[0], sums[1], sums[2]
    middle_size, apart, together = sums[3], sums[4], sums[5]
    sums[:] = 0
    for band in range(len(middle)):
        own, centre = observation[band, start : start + width], middle[band, start : start + width]
        for at in range(width):
            x, y = np.float64(own[at]), np.float64(centre[at])
            squared[at] += (x - y) ** 2
            product[at] += x * y
            own_size[at] += x * x
            middle_size[at] += y * y
            apart[at] += abs(x - y)
            together[at] += abs(x + y)
    for at in range(width):
        absent = np.inf if observation[0, start + at] == NODATA else 0.0
        out[0, at] = np.sqrt(squared[at]) / SCALE + absent
        out[1, at] = 1 - product[at] / max(np.sqrt(own_size[at] * middle_size[at]), 1e-9) + absent
        out[2, at] = apart[at] / max(together[at], 1e-9) + absent


@kernel
def _deviations(
    values: np.ndarray, count: np.ndarray, middle: np.ndarray, pairs: np.ndarray, out: np.ndarray
) -> None:
    strip, sums = np.zeros((len(values), 3, 128), _F), np.empty((6, 128))
    for start in range(0, count.size, 128):
        for number in range(len(values)):
            _distances(values[number], middle, start, sums, strip[number])
        sort_strip(strip.reshape(len(values), -1), pairs)
        for kind in range(3):
            for at in range(min(128, count.size - start)):
                clear = np.int64(count[start + at])
                if clear > 0:
                    out[kind, start + at] = (
                        strip[(clear - 1) // 2, kind, at] + strip[clear // 2, kind, at]
                    ) / 2


class Geomedian(Rule):
    """With the median distances from it: Euclidean in reflectance, cosine, Bray-Curtis."""

    name, gives = "geomedian", Gives(bands_only=True, deviations=("emad", "smad", "bcmad"))

    def __init__(self, tolerance: float) -> None:
        self._tolerance = tolerance

    def identity(self, output: Output) -> Any:
        return [super().identity(output), self._tolerance]

    def reduce(self, stack: Stack) -> Reduced:
        planes, pixels = stack.values.shape[1:]
        middle = np.full((stack.spectral or planes, pixels), NODATA, _F)
        deviations = np.full((3, pixels), np.nan, _F)
        values = np.full((planes, pixels), NODATA, np.int16)
        if stack.count.any():
            _geomedian(stack.values, np.flatnonzero(stack.count), self._tolerance * SCALE, middle)
            _deviations(stack.values, stack.count, middle, network(len(stack.values)), deviations)
        values[: len(middle)] = np.rint(middle)
        return Reduced(values, deviations=deviations)
