"""The temporal mask: an observation that departs from the cell's clear history is rejected."""

from collections.abc import Iterator, Sequence

import numpy as np

from cloudfree.methods.masks.base import Evidence, Mask, MaskSetup, Tile
from cloudfree.models.auto.cells import Cells
from cloudfree.models.auto.chances import ChanceMask
from cloudfree.models.auto.history import SUPPORT, comparisons
from cloudfree.models.auto.planes import BLUE, NIR, SWIR, reflectance
from cloudfree.rasters.kernels import enlarged
from cloudfree.sensors.classes import CLEAR, CLOUD, SHADOW

_BLUER = 0.03  # reflectance, and a fifth of the usual blue
_DARKER = 0.7


class TemporalMask(ChanceMask):
    """Where no other pass can serve as history, nothing is rejected."""

    name = "temporal"

    def classify(self, tile: Tile, places: Sequence[int]) -> Iterator[Evidence]:
        cells = tile.history()
        for place, before, after, *_ in comparisons(cells, tile.days, places):
            own, support = reflectance(cells[place]), before[SUPPORT] + after[SUPPORT]
            usual = (before * before[SUPPORT] + after * after[SUPPORT]) / np.maximum(support, 1e-20)
            cloud = own[BLUE] > 1.2 * usual[BLUE] + _BLUER
            shadow = (own[NIR] < _DARKER * usual[NIR]) & (own[SWIR] <= _DARKER * usual[SWIR])
            # Ground is darker than cloud, too. A shadow takes far less blue away than that.
            shadow &= usual[BLUE] < 1.2 * own[BLUE] + 3 * _BLUER
            chance = np.uint8(100) * ((cloud | shadow) & (support > 0))
            rejected = np.where(cloud, np.uint8(CLOUD), np.uint8(SHADOW))
            yield self.evidence(cells[place], enlarged(chance, 2), enlarged(rejected, 2), CLEAR)


def temporal(setup: MaskSetup) -> Mask:
    """Uses blue, and NIR and SWIR or else green."""
    setup.require("temporal", ["blue"])
    return TemporalMask(Cells(setup, setup.usual - {"cirrus"} | {"blue"}, None))
