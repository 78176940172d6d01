"""What a mask is: a costly step that gathers evidence, and a cheap one that decides."""

from abc import ABC, abstractmethod
from collections.abc import Iterator, Sequence
from dataclasses import dataclass
from typing import Any

import numpy as np

from cloudfree.classes import CLOUDY
from cloudfree.errors import InputError
from cloudfree.grid import Window
from cloudfree.job import Job
from cloudfree.rasters import Reader
from cloudfree.scene import Pass
from cloudfree.sensors import Sensor


@dataclass(frozen=True)
class Offer:
    """What a mask is built from: the job, and the layers that its scenes have."""

    job: Job
    sensor: Sensor
    layers: frozenset[str]

    def require(self, mask: str, layers: Sequence[str]) -> None:
        """Refuse a mask that needs layers which no scene has."""
        if missing := [layer for layer in layers if layer not in self.layers]:
            raise InputError(
                f"--mask {mask} needs {', '.join(missing)}, and these {self.sensor.name} scenes "
                f"have only {', '.join(sorted(self.layers))}. Choose another --mask, such as auto."
            )


@dataclass(frozen=True)
class Tile:
    """A window of the output grid, and the passes that touch it."""

    reader: Reader
    window: Window
    passes: Sequence[Pass]
    #: A pixel's width and height on the ground.
    metres: tuple[float, float]

    def bands(self, number: int, bands: Sequence[str]) -> np.ndarray:
        """int16 (band, rows, columns): reflectance x 10000, NODATA unless every band is there."""
        return self.reader.bands(self.passes[number].scenes, bands, self.window)[0]

    def quality(self, number: int, layer: str) -> np.ndarray:
        """uint16 (rows, columns): the layer's codes, NO_QUALITY where there are none."""
        return self.reader.quality(self.passes[number].scenes, layer, self.window)


class Mask(ABC):
    """Evidence is stored, so that a new threshold or buffer classifies nothing again."""

    name: str
    #: The bands and quality layers that ``classify`` reads.
    layers: tuple[str, ...]
    #: The classes that are masked out.
    rejects: frozenset[int] = CLOUDY
    #: Metres, used when the job gives no ``--buffer``.
    buffer: float = 0
    #: The tile given to ``classify`` is grown by ``halo`` pixels, then to multiples of ``align``.
    halo: int = 0
    align: int = 1
    #: A pass's evidence depends on the other passes of its period.
    uses_history: bool = False

    @property
    def identity(self) -> Any:
        """All that the evidence depends on beside the pixels, with a version. JSON-like."""
        return [type(self).__name__, self.layers, 1]

    @property
    def settings(self) -> Any:
        """All that ``label`` depends on beside the evidence. JSON-like."""
        return None

    @abstractmethod
    def classify(self, tile: Tile, numbers: Sequence[int]) -> Iterator[np.ndarray]:
        """Yield uint8 evidence, (rows, columns) or (k, rows, columns), for each pass asked for."""

    def label(self, evidence: np.ndarray) -> np.ndarray:
        """Turn evidence into uint8 (rows, columns) classes, pixel by pixel."""
        return evidence
