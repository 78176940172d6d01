"""Rules that work band by band."""

import numpy as np

from cloudfree.machine.compiled import kernel
from cloudfree.rules.base import Reduced, Rule, Stack
from cloudfree.rules.sorting import percentile
from cloudfree.sensors.units import NODATA


class Percentile(Rule):
    """NumPy's linear percentile."""

    def __init__(self, name: str, percent: float) -> None:
        self.name, self.percent = name, percent

    def reduce(self, stack: Stack) -> Reduced:
        return Reduced(percentile(stack.values, stack.count, self.percent))


class Mean(Rule):
    """The arithmetic mean."""

    name = "mean"

    def reduce(self, stack: Stack) -> Reduced:
        out = np.empty(stack.values.shape[1:], np.int16)
        _mean(stack.values, stack.count, out)
        return Reduced(out)


class Maximum(Rule):
    """The highest value of each band."""

    name = "max"

    def reduce(self, stack: Stack) -> Reduced:
        return Reduced(stack.values.max(axis=0, initial=NODATA))


class Minimum(Rule):
    """The lowest value of each band."""

    name = "min"

    def reduce(self, stack: Stack) -> Reduced:
        # Negation turns the order round, and leaves NODATA, the least int16, as it is.
        out = np.full(stack.values.shape[1:], NODATA, np.int16)
        for observation in stack.values:
            np.maximum(out, np.negative(observation), out=out)
        return Reduced(np.negative(out))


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
