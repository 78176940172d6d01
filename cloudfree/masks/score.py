"""Masks whose evidence is a percentage: the cloud score, and ESA's cloud probability."""

from collections.abc import Iterator, Sequence
from typing import Any

import numpy as np

from cloudfree.masks.base import Mask, MaskSetup, Tile
from cloudfree.rasters.kernels import enlarged, look_up
from cloudfree.sensors.classes import CLEAR, CLOUD, NO_CLASS
from cloudfree.sensors.units import NODATA, SCALE

BANDS = ("blue", "green", "red", "nir", "swir16", "swir22")
THRESHOLD = 30


def cloud_score(bands: np.ndarray) -> np.ndarray:
    """uint8 (rows, columns) from 0 to 100, or NO_CLASS. ``bands`` is int16 DN, in BANDS' order."""
    blue, green, red, nir, swir16, swir22 = bands / SCALE
    with np.errstate(invalid="ignore", divide="ignore"):
        ndsi = (green - swir16) / (green + swir16)
    score = np.ones(blue.shape)
    for value, low, high in (
        (blue, 0.1, 0.3),
        (red + green + blue, 0.2, 0.8),
        (nir + swir16 + swir22, 0.3, 0.8),
        (ndsi, 0.8, 0.6),
    ):
        np.fmin(score, (value - low) / (high - low), out=score)
    return np.where(bands[0] == NODATA, NO_CLASS, np.maximum(score, 0) * 100).astype(np.uint8)


class PercentMask(Mask):
    """Evidence from 0 to 100, which is cloud where it is over a threshold."""

    has_threshold = True

    def __init__(self, threshold: float) -> None:
        self._classes = np.where(np.arange(256) > threshold, CLOUD, CLEAR).astype(np.uint8)
        self._classes[NO_CLASS] = NO_CLASS

    @property
    def settings(self) -> Any:
        return self._classes.tolist()

    def label(self, evidence: np.ndarray) -> np.ndarray:
        return look_up(self._classes, evidence)

    def percent_clear(self, evidence: np.ndarray, cell: int) -> np.ndarray:
        return enlarged(np.where(evidence == NO_CLASS, evidence, 100 - evidence), cell)


class CloudScoreMask(PercentMask):
    """Earth Engine's simple cloud score, without its thermal term."""

    name, layers = "cloud-score", BANDS

    def classify(self, tile: Tile, places: Sequence[int]) -> Iterator[np.ndarray]:
        return (cloud_score(tile.bands(place, BANDS)) for place in places)


def cloud_score_mask(setup: MaskSetup) -> Mask:
    """Clouds are bright in every band, and are not snow."""
    setup.require("cloud-score", BANDS)
    return CloudScoreMask(setup.threshold_or(THRESHOLD))


class CldprbMask(PercentMask):
    """The probability in Sentinel-2 L2A, which rejects at the threshold and not only over it."""

    name, layers = "cldprb", ("cldprb",)

    def __init__(self, setup: MaskSetup) -> None:
        setup.require(self.name, self.layers)
        super().__init__(np.ceil(setup.threshold_or(40)) - 1)

    def classify(self, tile: Tile, places: Sequence[int]) -> Iterator[np.ndarray]:
        return (np.minimum(tile.quality(n, "cldprb"), NO_CLASS).astype(np.uint8) for n in places)
