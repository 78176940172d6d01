"""What a rule is: a way from a pixel's clear observations to one value a band."""

from abc import ABC, abstractmethod
from collections.abc import Callable, Sequence
from dataclasses import dataclass
from typing import Any

import numpy as np

from cloudfree.machine.compiled import kernel
from cloudfree.rules.whittaker import Series
from cloudfree.sensors.units import NODATA

_STRIP, _NODATA = 4096, np.int16(NODATA)


@dataclass(frozen=True)
class RuleSettings:
    """The options of a job that rules take."""

    #: The step, in reflectance, at which the geomedian stops.
    tolerance: float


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
    #: For a rule that ``crosses_periods``: the same pixels' observations within ``--fill-days``.
    series: Series | None = None

    def plane(self, name: str) -> np.ndarray:
        """int16 (pass, pixel)."""
        return self.values[:, self.planes.index(name)]


@dataclass(frozen=True)
class Reduced:
    """A rule's result."""

    #: int16 (plane, pixel), NODATA where the count is 0; halves round to even.
    values: np.ndarray
    #: From a selector, int16 (pixel,): the place of the pass that was taken, or -1.
    picked: np.ndarray | None = None
    #: float32 (one for each of the rule's ``deviations``, pixel), NaN where the count is 0.
    deviations: np.ndarray | None = None


class Rule(ABC):
    """Works on each pixel alone, so that chunks need no halo."""

    name: str
    #: Bands that it needs, whether or not they are in the output.
    needs: tuple[str, ...] = ()
    #: It gives values for the bands alone, so an index can only come from those.
    spectral_only = False
    deviations: tuple[str, ...] = ()
    #: Metres: how far it looks for clouds.
    reach: float = 0
    uses_clear_share = False
    #: Its values are the fit through time, and so come with an error.
    crosses_periods = False

    @property
    def identity(self) -> Any:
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
