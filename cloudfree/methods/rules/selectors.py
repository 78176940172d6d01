"""Rules that take each pixel from one observation."""

from abc import abstractmethod
from collections.abc import Iterable, Iterator, Sequence

import numpy as np

from cloudfree.io.compiled import kernel
from cloudfree.methods.rules.base import Selector, Stack, Takes
from cloudfree.methods.rules.sorting import lower_median, percentile
from cloudfree.sensors.units import NODATA, SCALE

_WORST = -1e300  # below any real score, and above that of no observation
_STRIP, _LONG_STRIP = 512, 2048


@kernel
def _keep_better(
    score: np.ndarray, valid: np.ndarray, place: int, best: np.ndarray, picked: np.ndarray
) -> None:
    for at in range(score.size):
        better = (valid[at] != NODATA) & (score[at] > best[at])
        best[at] = score[at] if better else best[at]
        # Places only rise, and a maximum is fast in vector form where a conditional store is not.
        picked[at] = max(picked[at], np.int16(place) if better else np.int16(-1))


def _highest(stack: Stack, scores: Iterable[np.ndarray]) -> np.ndarray:
    """Each pixel's clear pass with the highest of these float64 (pixel,) scores."""
    best, picked = np.full(stack.count.size, -np.inf), np.full(stack.count.size, -1, np.int16)
    for place, score in enumerate(scores):
        _keep_better(score, stack.values[place, 0], place, best, picked)
    return picked


@kernel
def _highest_ratio(
    values: np.ndarray, nir: int, other: int, share: float, picked: np.ndarray
) -> None:
    """NIR over the other plane, or with a ``share`` of 1 their normalised difference."""
    score, best = np.empty(_LONG_STRIP), np.empty(_LONG_STRIP)
    for start in range(0, picked.size, _LONG_STRIP):
        stop = min(start + _LONG_STRIP, picked.size)
        best[:] = -np.inf
        for place in range(len(values)):
            first, second = values[place, nir, start:stop], values[place, other, start:stop]
            for at in range(first.size):
                below = np.float64(second[at]) + share * first[at]
                above = np.float64(first[at]) - share * second[at]
                score[at] = above / below if below != 0 else _WORST
            _keep_better(score[: first.size], first, place, best, picked[start:stop])


class HighestRatio(Selector):
    """The highest NDVI, or the highest NIR over blue. A division by 0 ranks last."""

    def __init__(self, name: str, other: str, normalised: bool) -> None:
        self.name, self.takes, self._normalised = name, Takes(("nir", other)), normalised

    def pick(self, stack: Stack) -> np.ndarray:
        picked = np.full(stack.count.size, -1, np.int16)
        nir, other = map(stack.planes.index, self.takes.bands)
        _highest_ratio(stack.values, nir, other, float(self._normalised), picked)
        return picked


class MedianNir(Selector):
    """The observation that holds the lower median of NIR."""

    name, takes = "med-nir", Takes(("nir",))

    def pick(self, stack: Stack) -> np.ndarray:
        nir = stack.plane("nir")
        median = lower_median(np.ascontiguousarray(nir[:, None]), stack.count)[0]
        return _highest(stack, ((each == median).astype(float) for each in nir))


@kernel
def _closeness(observation: np.ndarray, target: np.ndarray, out: np.ndarray) -> None:
    out[:] = 0
    for band in range(len(target)):
        own, middle = observation[band], target[band]
        for at in range(out.size):
            out[at] -= (own[at] - middle[at]) ** 2


class NearestMedian(Selector):
    """The least squared distance to the bands' medians."""

    name = "nearest-median"

    def _scores(self, stack: Stack) -> Iterator[np.ndarray]:
        medians = percentile(stack.values, stack.count, 50, exact=True)[: stack.spectral]
        score = np.empty(stack.count.size)
        for observation in stack.values:
            _closeness(observation, medians, score)
            yield score

    def pick(self, stack: Stack) -> np.ndarray:
        return _highest(stack, self._scores(stack))


@kernel
def _medoid(values: np.ndarray, bands: int, picked: np.ndarray) -> None:
    passes, _, pixels = values.shape
    totals, squared = np.empty((passes, _STRIP)), np.empty(_STRIP)
    for start in range(0, pixels, _STRIP):
        stop = min(start + _STRIP, pixels)
        totals[:] = 0
        for one in range(passes):
            for other in range(one + 1, passes):
                squared[:] = 0
                for band in range(bands):
                    first, second = values[one, band, start:stop], values[other, band, start:stop]
                    for at in range(first.size):
                        squared[at] += (np.float64(first[at]) - second[at]) ** 2
                first, second = values[one, 0, start:stop], values[other, 0, start:stop]
                mine, theirs = totals[one], totals[other]
                for at in range(first.size):
                    distance = np.sqrt(squared[at]) * (
                        (first[at] != NODATA) & (second[at] != NODATA)
                    )
                    mine[at] -= distance
                    theirs[at] -= distance
        best = np.full(stop - start, -np.inf)
        for one in range(passes):
            _keep_better(
                totals[one, : stop - start],
                values[one, 0, start:stop],
                one,
                best,
                picked[start:stop],
            )


class Medoid(Selector):
    """The least summed Euclidean distance to the other observations."""

    name = "medoid"

    def pick(self, stack: Stack) -> np.ndarray:
        picked = np.full(stack.count.size, -1, np.int16)
        _medoid(stack.values, stack.spectral or stack.values.shape[1], picked)
        return picked


def _logistic(x: np.ndarray) -> np.ndarray:
    return (1 + np.tanh(x / 2)) / 2


class BestPixel(Selector):
    """Nearest the target date, far from cloud, and free of haze, weighted 1, 0.4 and 0.3."""

    name, takes = "best-pixel", Takes(("blue", "red"), cloud_reach=3000)

    def _scores(self, stack: Stack) -> Iterator[np.ndarray]:
        for place, (blue, red) in enumerate(zip(*map(stack.plane, self.takes.bands), strict=True)):
            distance = (
                stack.cloud_distance(place)
                if stack.cloud_distance
                else np.array(self.takes.cloud_reach)
            )
            haze = (blue - 0.5 * red) / SCALE - 0.08
            timely = np.exp(-0.5 * (stack.target_offset[place] / 0.25) ** 2)
            away = _logistic((np.minimum(distance, self.takes.cloud_reach) - 1500) / 300)
            yield timely + 0.4 * away + 0.3 * _logistic(-500 * (haze + 0.015))

    def pick(self, stack: Stack) -> np.ndarray:
        return _highest(stack, self._scores(stack))


class InOrder(Selector):
    """The first clear observation in an order of passes, so that reading can stop early."""

    @abstractmethod
    def order(self, clear_share: Sequence[float]) -> Sequence[int]:
        """The passes' places, the most wanted first."""

    def pick(self, stack: Stack) -> np.ndarray:
        picked = np.full(stack.count.size, -1, np.int16)
        shares = stack.clear_share() if self.takes.clear_share else [0.0] * len(stack.values)
        for place in reversed(self.order(shares)):
            np.putmask(picked, stack.values[place, 0] != NODATA, place)
        return picked


class First(InOrder):
    """The earliest."""

    name = "first"

    def order(self, clear_share: Sequence[float]) -> Sequence[int]:
        return range(len(clear_share))


class Latest(InOrder):
    """The most recent."""

    name = "latest"

    def order(self, clear_share: Sequence[float]) -> Sequence[int]:
        return range(len(clear_share))[::-1]


class LeastCloudy(InOrder):
    """From the pass of which the mask keeps the greatest share, over the whole region."""

    name, takes = "least-cloudy", Takes(clear_share=True)

    def order(self, clear_share: Sequence[float]) -> Sequence[int]:
        return sorted(range(len(clear_share)), key=lambda place: -clear_share[place])
