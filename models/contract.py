"""The one contract that every classifier keeps."""

from abc import ABC, abstractmethod
from dataclasses import dataclass
from typing import ClassVar, Self

import numpy as np

from cloudfree.rasters.kernels import masked_mean
from cloudfree.sensors.units import NODATA

UNLABELLED = -1


def with_context(image: np.ndarray, radius: int) -> np.ndarray:
    """int16 (band, rows, columns), followed by each band's mean within ``radius`` pixels."""
    if not radius:
        return image
    seen = image[0] != NODATA
    means = [np.rint(masked_mean(band.astype(np.float32), seen, radius)) for band in image]
    return np.concatenate([image, np.where(seen, means, NODATA).astype(np.int16)])


@dataclass(frozen=True)
class Samples:
    """Labelled pixels twice over: one by one, and in patches for models that see neighbours."""

    #: int16 (pixel, band), value x 10000, and int16 (pixel,) class codes.
    pixels: np.ndarray
    labels: np.ndarray
    #: int16 (patch, band, side, side) with NODATA in gaps, and int16 (patch, side, side) with
    #: UNLABELLED in each patch's margin.
    patches: np.ndarray
    patch_labels: np.ndarray


class Classifier(ABC):
    """The constructor only stores settings, and what is learned ends in an underscore."""

    kind: ClassVar[str]
    #: The name of the learned state inside a model file.
    member: ClassVar[str]
    #: ``predict`` looks this many pixels round a pixel, on an image cut at multiples of ``align``.
    halo: ClassVar[int] = 0
    align: ClassVar[int] = 1

    def __init__(self, seed: int = 0) -> None:
        self.seed = seed

    @abstractmethod
    def fit(self, samples: Samples) -> Self:
        """Learn, in the same way for the same samples and seed."""

    def fit_briefly(self, samples: Samples) -> Self:
        """The same for few labels. It differs only for a model that takes long however few."""
        return self.fit(samples)

    @abstractmethod
    def predict(self, image: np.ndarray, where: np.ndarray) -> np.ndarray:
        """int16 class codes for the pixels of bool ``where`` in int16 (band, rows, columns)."""

    @abstractmethod
    def dump(self) -> bytes:
        """What was learned, in a format that cannot run code."""

    @classmethod
    @abstractmethod
    def load(cls, dumped: bytes) -> Self:
        """Undo ``dump``. Raises ``ValueError`` for anything else."""
