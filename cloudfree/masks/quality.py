"""Masks that read the product's own quality layer."""

from collections.abc import Iterator, Sequence
from typing import Any

import numpy as np

from cloudfree.classes import CLOUDY, SHADOW, SNOW, UNSEEN
from cloudfree.errors import InputError
from cloudfree.masks.base import Mask, Offer, Tile
from cloudfree.rasters.kernels import look_up
from cloudfree.sensors import Quality, sentinel2

_DARK_AREA = 2  # in SCL
_BYTE = np.minimum(np.arange(1 << 16), UNSEEN).astype(np.uint8)


class QualityMask(Mask):
    """Rejects what a quality layer calls cloud, cirrus or shadow."""

    def __init__(self, name: str, quality: Quality) -> None:
        self.name, self.layers, self._quality = name, (quality.name,), quality

    def classify(self, tile: Tile, numbers: Sequence[int]) -> Iterator[np.ndarray]:
        for number in numbers:
            yield look_up(self._quality.classes, tile.quality(number, self._quality.name))


class CodeMask(Mask):
    """Keeps a one-byte layer's codes as evidence, and gives them classes by a table."""

    def __init__(self, name: str, layer: str, classes: np.ndarray, rejects: frozenset[int]) -> None:
        self.name, self.layers, self._classes, self.rejects = name, (layer,), classes, rejects

    @property
    def settings(self) -> Any:
        return self._classes.tolist()

    def classify(self, tile: Tile, numbers: Sequence[int]) -> Iterator[np.ndarray]:
        for number in numbers:
            yield look_up(_BYTE, tile.quality(number, self.layers[0]))

    def label(self, evidence: np.ndarray) -> np.ndarray:
        return look_up(self._classes, evidence)


def own_quality(offer: Offer) -> Quality | None:
    """The sensor's best quality layer that these scenes have."""
    return next((each for each in offer.sensor.quality if each.name in offer.layers), None)


def qa(offer: Offer) -> Mask:
    """The sensor's own quality layer."""
    quality = own_quality(offer)
    if quality is None:
        raise InputError(
            f"--mask qa needs a quality layer, and these {offer.sensor.name} scenes have only "
            f"{', '.join(sorted(offer.layers))}. Choose another --mask."
        )
    return QualityMask("qa", quality)


def qa60(offer: Offer) -> Mask:
    """Sentinel-2's opaque cloud and cirrus flags."""
    offer.require("qa60", ["qa60"])
    return QualityMask("qa60", sentinel2.QA60)


def scl(offer: Offer) -> Mask:
    """Keeps only vegetation, bare ground, water and unclassified: SCL 4 to 7."""
    offer.require("scl", ["scl"])
    classes = sentinel2.SCL.classes[:256].copy()
    classes[_DARK_AREA] = SHADOW
    return CodeMask("scl", "scl", classes, CLOUDY | {SNOW})
