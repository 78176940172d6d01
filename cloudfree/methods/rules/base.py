"""What a rule is: a way from a pixel's clear observations to one value a band."""

from abc import ABC, abstractmethod
from collections.abc import Callable, Mapping, Sequence
from dataclasses import dataclass, field
from datetime import datetime
from typing import Any

import numpy as np

from cloudfree.io.compiled import kernel
from cloudfree.methods.functions import Function
from cloudfree.methods.rules.whittaker import Series
from cloudfree.sensors.formulas import Formula
from cloudfree.sensors.units import NODATA, as_floats, as_steps

_STRIP, _NODATA = 4096, np.int16(NODATA)
#: How many values are taken as floats at a time: 4 MB, which stays near the processor.
_FLOATS = 2**19


@dataclass(frozen=True)
class RuleSettings:
    """The options of a job that rules take."""

    #: The step, in reflectance, at which the geomedian stops.
    tolerance: float
    #: The job's own rules, by name.
    functions: Mapping[str, Function] = field(default_factory=dict)


@dataclass(frozen=True)
class Output:
    """What a period's image is to hold, for the rules that work on floats."""

    bands: Sequence[str] = ()
    #: Those that are computed on each observation, and the planes that they may read.
    formulas: Mapping[str, Formula] = field(default_factory=dict)
    reads: Sequence[str] = ()
    #: By number, the time of each of the period's passes.
    times: Mapping[int, datetime] = field(default_factory=dict)


@dataclass(frozen=True)
class Stack:
    """The clear observations of some pixels, oldest first."""

    #: int16 (pass, plane, pixel): value x 10000, NODATA in every plane where not clear.
    values: np.ndarray
    #: uint16 (pixel,): the number of clear observations.
    count: np.ndarray
    #: The planes' names: the bands that were read, and then indices of each observation.
    planes: Sequence[str] = ()
    #: How many planes, from the first, are the bands that spectra are compared in. None for all.
    spectral: int | None = None
    #: By pass: days from the target date as a share of the period, and the share that is clear.
    target_offset: Sequence[float] = ()
    clear_share: Callable[[], Sequence[float]] = tuple
    #: For a pass's place, float (pixel,): metres to the nearest rejected pixel.
    cloud_distance: Callable[[int], np.ndarray] | None = None
    #: For a rule that takes a ``series``: the same pixels' observations within ``--fill-days``.
    series: Series | None = None
    output: Output = field(default_factory=Output)
    #: By place, the pass's number.
    numbers: Sequence[int] = ()

    def plane(self, name: str) -> np.ndarray:
        """int16 (pass, pixel)."""
        return self.values[:, self.planes.index(name)]

    def reduce_floats(
        self, names: Sequence[str], reduce: Callable[[np.ndarray], np.ndarray]
    ) -> np.ndarray:
        """float32 steps (name, pixel), for planes and formulas, NODATA where the count is 0.

        ``reduce`` takes physical values as float64 (pass, name, pixel), with NaN where there is
        none, a strip of the pixels that were seen at a time.
        """
        out = np.full((len(names), self.count.size), NODATA, np.float32)
        seen, formulas = np.flatnonzero(self.count), self.output.formulas
        passes = max(len(self.output.times), len(self.values), 1)
        strip = max(_FLOATS // (passes * len(names)), 1)
        for at in (seen[start : start + strip] for start in range(0, seen.size, strip)):
            planes = self.values.take(at, axis=2).swapaxes(0, 1)
            floats = [
                formulas[name].floats(planes, self.output.reads)
                if name in formulas
                else as_floats(planes[self.planes.index(name)], name)
                for name in names
            ]
            for row, name, made in zip(out, names, reduce(np.stack(floats, axis=1)), strict=True):
                row[at] = as_steps(made, name)
        return out


@dataclass(frozen=True)
class Reduced:
    """A rule's result."""

    #: int16 (plane, pixel), NODATA where the count is 0; halves round to even. From a rule that
    #: gives ``floats``, float32 in the same steps.
    values: np.ndarray
    #: From a selector, int16 (pixel,): the place of the pass that was taken, or -1.
    picked: np.ndarray | None = None
    #: float32 (one for each of the rule's ``deviations``, pixel), NaN where the count is 0.
    deviations: np.ndarray | None = None
    #: float32 steps (formula, pixel). None where the formulas follow from ``values``.
    formulas: np.ndarray | None = None


@dataclass(frozen=True)
class Takes:
    """What a rule needs beside a stack of the output's bands."""

    #: Whether or not they are in the output.
    bands: tuple[str, ...] = ()
    #: In metres, how far it looks for clouds.
    cloud_reach: float = 0
    #: The share of each pass that is clear, over the whole region.
    clear_share: bool = False
    #: The passes round the period. Its values are then the fit through time, and have an error.
    series: bool = False


@dataclass(frozen=True)
class Gives:
    """How a rule's result differs from an int16 reflectance in every plane."""

    floats: bool = False
    #: It tells how the observations vary, and gives no value that a pass could have seen.
    spread: bool = False
    #: It has values for the bands alone, so an index can only come from those.
    bands_only: bool = False
    #: The names of further layers.
    deviations: tuple[str, ...] = ()


class Rule(ABC):
    """Works on each pixel alone, so that chunks need no halo."""

    name: str
    takes = Takes()
    gives = Gives()

    def identity(self, output: Output) -> Any:
        """All that the result depends on beside the stack, with a version. JSON-like."""
        return [self.name, 1]

    @abstractmethod
    def reduce(self, stack: Stack) -> Reduced:
        """Leaves the stack as it is, for the next rule."""


class Selector(Rule):
    """Takes every band from one observation. Ties go to the earlier."""

    @abstractmethod
    def pick(self, stack: Stack) -> np.ndarray:
        """int16 (pixel,): the place of each pixel's pass, or -1."""

    def reduce(self, stack: Stack) -> Reduced:
        picked, out = self.pick(stack), np.empty(stack.values.shape[1:], np.int16)
        _take(stack.values, picked, out)
        return Reduced(out, picked)


@kernel
def _take(values: np.ndarray, picked: np.ndarray, out: np.ndarray) -> None:
    # Blending whole strips in vector form is faster than fetching each pixel from its own pass.
    out[:] = NODATA
    for start in range(0, picked.size, _STRIP):
        places = picked[start : start + _STRIP]
        for plane in range(len(out)):
            line = out[plane, start : start + _STRIP]
            for place in range(len(values)):
                source, own = values[place, plane, start : start + _STRIP], np.int16(place)
                for at in range(places.size):
                    line[at] ^= np.int16((source[at] ^ _NODATA) & -np.int16(places[at] == own))
