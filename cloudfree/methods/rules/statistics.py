"""Rules that work band by band."""

from abc import abstractmethod

import numpy as np

from cloudfree.io.compiled import kernel
from cloudfree.methods.rules.base import Gives, Reduced, Rule, Stack
from cloudfree.methods.rules.sorting import percentile
from cloudfree.sensors.units import NODATA


class Statistic(Rule):
    """Has a fast form for the stack's int16 planes, and a plain one for formulas."""

    @abstractmethod
    def of_planes(self, values: np.ndarray, count: np.ndarray) -> np.ndarray:
        """int16 (plane, pixel) from a stack's values and count."""

    @abstractmethod
    def of_floats(self, values: np.ndarray) -> np.ndarray:
        """Over the first axis, leaving NaN out. NumPy's own forms warn, or loop over pixels."""

    def reduce(self, stack: Stack) -> Reduced:
        names = list(stack.output.formulas)
        formulas = stack.reduce_floats(names, self.of_floats) if names else None
        return Reduced(self.of_planes(stack.values, stack.count), formulas=formulas)


class Percentile(Statistic):
    """NumPy's linear percentile."""

    def __init__(self, name: str, percent: float) -> None:
        self.name, self.percent = name, percent

    def of_planes(self, values: np.ndarray, count: np.ndarray) -> np.ndarray:
        return percentile(values, count, self.percent)

    def of_floats(self, values: np.ndarray) -> np.ndarray:
        ordered = np.sort(values, axis=0)
        rank = np.maximum(np.isfinite(values).sum(axis=0) - 1, 0) * (self.percent / 100)
        low, high = (
            np.take_along_axis(ordered, end(rank).astype(np.intp)[None], 0)[0]
            for end in (np.floor, np.ceil)
        )
        return low + (high - low) * (rank % 1)


def _nan_mean(values: np.ndarray) -> np.ndarray:
    with np.errstate(invalid="ignore", over="ignore"):
        return np.nansum(values, axis=0) / (~np.isnan(values)).sum(axis=0)


class Mean(Statistic):
    """The arithmetic mean."""

    name = "mean"

    def of_planes(self, values: np.ndarray, count: np.ndarray) -> np.ndarray:
        out = np.empty(values.shape[1:], np.int16)
        _mean(values, count, out)
        return out

    def of_floats(self, values: np.ndarray) -> np.ndarray:
        return _nan_mean(values)


class StandardDeviation(Statistic):
    """That of the population, as NumPy's: one observation gives 0."""

    name, gives = "std", Gives(spread=True)

    def of_planes(self, values: np.ndarray, count: np.ndarray) -> np.ndarray:
        out = np.empty(values.shape[1:], np.int16)
        _standard_deviation(values, count, out)
        return out

    def of_floats(self, values: np.ndarray) -> np.ndarray:
        with np.errstate(invalid="ignore", over="ignore"):
            return np.sqrt(_nan_mean((values - _nan_mean(values)) ** 2))


class Maximum(Statistic):
    """The highest value of each band."""

    name = "max"

    def of_planes(self, values: np.ndarray, count: np.ndarray) -> np.ndarray:
        return values.max(axis=0, initial=NODATA)

    def of_floats(self, values: np.ndarray) -> np.ndarray:
        return np.fmax.reduce(values)


class Minimum(Statistic):
    """The lowest value of each band."""

    name = "min"

    def of_planes(self, values: np.ndarray, count: np.ndarray) -> np.ndarray:
        # Negation turns the order round, and leaves NODATA, the least int16, as it is.
        out = np.full(values.shape[1:], NODATA, np.int16)
        for observation in values:
            np.maximum(out, np.negative(observation), out=out)
        return np.negative(out)

    def of_floats(self, values: np.ndarray) -> np.ndarray:
        return np.fmin.reduce(values)


@kernel
def _mean(values: np.ndarray, count: np.ndarray, out: np.ndarray) -> None:
    total = np.empty(count.size, np.int32)  # holds 65,535 passes of any int16
    for band in range(values.shape[1]):
        total[:] = 0
        for number in range(len(values)):
            line = values[number, band]
            for at in range(count.size):
                total[at] += line[at] if line[at] != NODATA else 0
        for at in range(count.size):
            out[band, at] = np.rint(total[at] / count[at]) if count[at] else NODATA


@kernel
def _standard_deviation(values: np.ndarray, count: np.ndarray, out: np.ndarray) -> None:
    # Whole numbers, so that the difference of the two sums loses nothing.
    total, squares = np.empty(count.size, np.int64), np.empty(count.size, np.int64)
    for band in range(values.shape[1]):
        total[:], squares[:] = 0, 0
        for number in range(len(values)):
            line = values[number, band]
            for at in range(count.size):
                value = np.int64(line[at]) * (line[at] != NODATA)
                total[at] += value
                squares[at] += value * value
        for at in range(count.size):
            clear = np.int64(count[at])
            spread = np.sqrt(clear * squares[at] - total[at] * total[at])
            out[band, at] = np.rint(spread / clear) if clear else NODATA
