"""What a rule is: a way from a pixel's clear observations to one value a band."""

from abc import ABC, abstractmethod
from dataclasses import dataclass
from typing import Any

import numpy as np


@dataclass(frozen=True)
class Stack:
    """The clear observations of one chunk, oldest first."""

    #: int16 (pass, band, pixel): reflectance x 10000, NODATA in every band where not clear.
    values: np.ndarray
    #: uint16 (pixel,): the number of clear observations.
    count: np.ndarray


class Rule(ABC):
    """Works on each pixel alone, so that chunks need no halo."""

    name: str

    @property
    def identity(self) -> Any:
        """All that the result depends on beside the stack, with a version. JSON-like."""
        return [self.name, 1]

    @abstractmethod
    def reduce(self, stack: Stack) -> np.ndarray:
        """int16 (band, pixel), NODATA where the count is 0; halves round to even."""
