"""Masks whose evidence is a percentage: the cloud score, and ESA's cloud probability."""

from collections.abc import Iterator, Sequence

import numpy as np

from cloudfree.methods.masks.base import Decision, Evidence, Mask, MaskSetup, Tile
from cloudfree.rasters.kernels import enlarged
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


class PercentDecision(Decision):
    """For evidence from 0 to 100, which is cloud where it is over a threshold."""

    def __init__(self, threshold: float) -> None:
        table = np.where(np.arange(256) > threshold, CLOUD, CLEAR).astype(np.uint8)
        table[NO_CLASS] = NO_CLASS
        super().__init__(table)
        self.threshold = float(threshold)

    def percent_clear(self, evidence: Evidence) -> np.ndarray:
        percent, cell = evidence
        return enlarged(np.where(percent == NO_CLASS, percent, 100 - percent), cell)


class CloudScoreMask(Mask):
    """Earth Engine's simple cloud score, without its thermal term."""

    name, layers = "cloud-score", BANDS

    def __init__(self, setup: MaskSetup) -> None:
        setup.require(self.name, self.layers)
        self.decision = PercentDecision(setup.threshold_or(THRESHOLD))

    def classify(self, tile: Tile, places: Sequence[int]) -> Iterator[Evidence]:
        return (Evidence(cloud_score(tile.bands(place, BANDS))) for place in places)


class CldprbMask(Mask):
    """The probability in Sentinel-2 L2A, which rejects at the threshold and not only over it."""

    name, layers = "cldprb", ("cldprb",)

    def __init__(self, setup: MaskSetup) -> None:
        setup.require(self.name, self.layers)
        self.decision = PercentDecision(np.ceil(setup.threshold_or(40)) - 1)

    def classify(self, tile: Tile, places: Sequence[int]) -> Iterator[Evidence]:
        for place in places:
            yield Evidence(np.minimum(tile.quality(place, "cldprb"), NO_CLASS).astype(np.uint8))
