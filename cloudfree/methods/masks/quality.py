"""Masks that read the product's own quality layer."""

from collections.abc import Collection, Iterator, Sequence

import numpy as np

from cloudfree.errors import InputError
from cloudfree.methods.masks.base import Decision, Evidence, Mask, MaskSetup, Tile
from cloudfree.rasters.kernels import look_up
from cloudfree.sensors import Quality, sentinel2
from cloudfree.sensors.classes import CLEAR, CLOUDY, SHADOW, SNOW, THIN_CLOUD

_DARK_AREA, _SNOW_CODE = 2, 11  # in SCL
_CIRRUS = 100  # DN


class LayerMask(Mask):
    """Goes by one quality layer, at that layer's own pixel size where the grid allows."""

    def codes(self, tile: Tile, place: int) -> Evidence:
        cell = tile.native_cell(place, self.layers[0])
        return Evidence(tile.quality(place, self.layers[0], cell), cell)


class QualityMask(LayerMask):
    """Rejects what a quality layer calls cloud, cirrus or shadow."""

    def __init__(self, name: str, *qualities: Quality) -> None:
        """Further ``qualities`` lie on the first one's grid, and speak where it sees no cloud."""
        self.name, self.layers, self._qualities = name, tuple(q.name for q in qualities), qualities

    def classify(self, tile: Tile, places: Sequence[int]) -> Iterator[Evidence]:
        for place in places:
            codes, cell = self.codes(tile, place)
            classes = look_up(self._qualities[0].classes, codes)
            for each in self._qualities[1:]:
                codes = tile.quality(place, each.name, cell)
                np.copyto(classes, look_up(each.classes, codes), where=classes == CLEAR)
            yield Evidence(classes, cell)


class CirrusQa60Mask(Mask):
    """QA60, with thin cloud added wherever the cirrus band B10 is bright."""

    name, layers = "qa60-b10", ("qa60", "cirrus")

    def __init__(self, setup: MaskSetup) -> None:
        setup.require(self.name, self.layers)

    def classify(self, tile: Tile, places: Sequence[int]) -> Iterator[Evidence]:
        for place in places:
            classes = look_up(sentinel2.QA60.classes, tile.quality(place, "qa60"))
            classes[(classes == CLEAR) & (tile.bands(place, ["cirrus"])[0] > _CIRRUS)] = THIN_CLOUD
            yield Evidence(classes)


class SclMask(LayerMask):
    """Keeps SCL's own codes as evidence, and rejects those that are not in ``keep``."""

    name, layers = "scl", ("scl",)

    def __init__(self, keep: Collection[int]) -> None:
        table = sentinel2.SCL.classes[:256].copy()
        for code in range(_DARK_AREA, _SNOW_CODE):
            if code in keep and table[code] in CLOUDY:
                table[code] = CLEAR
            elif code not in keep and table[code] not in CLOUDY:
                table[code] = SHADOW if code == _DARK_AREA else THIN_CLOUD
        self.decision = Decision(table, CLOUDY if _SNOW_CODE in keep else CLOUDY | {SNOW})

    def classify(self, tile: Tile, places: Sequence[int]) -> Iterator[Evidence]:
        # The cast turns NO_QUALITY, 65535, into NO_CLASS, 255. Any other code is one of SCL's own.
        for codes, cell in (self.codes(tile, place) for place in places):
            yield Evidence(codes.astype(np.uint8), cell)


def own_quality(setup: MaskSetup) -> Quality | None:
    """The sensor's best quality layer that these scenes have."""
    second = {each.goes_with for each in setup.sensor.quality}
    return next((q for q in setup.sensor.quality if q.name in setup.layers - second), None)


def qa(setup: MaskSetup) -> Mask:
    """The sensor's own quality layer."""
    quality = own_quality(setup)
    if quality is None:
        raise InputError(
            f"--mask qa needs a quality layer, and these {setup.sensor.name} scenes have only "
            f"{', '.join(sorted(setup.layers))}. Choose another --mask."
        )
    if not (other := setup.sensor.quality_layer(quality.goes_with)):
        return QualityMask("qa", quality)
    setup.require("qa", [other.name])
    return QualityMask("qa", quality, other)


def qa60(setup: MaskSetup) -> Mask:
    """Sentinel-2's opaque cloud and cirrus flags."""
    setup.require("qa60", ["qa60"])
    return QualityMask("qa60", sentinel2.QA60)


def scl(setup: MaskSetup) -> Mask:
    """By default keeps only vegetation, bare ground, water and unclassified: SCL 4 to 7."""
    setup.require("scl", ["scl"])
    return SclMask(setup.scl_keep)
