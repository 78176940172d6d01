"""The temporal mask: an observation that departs from the cell's clear history is rejected."""

from collections.abc import Iterator, Sequence

import numpy as np

from cloudfree.masks.base import Mask, MaskSetup, Tile
from cloudfree.models.auto import history
from cloudfree.models.auto.cells import BLUE, NIR, SWIR, Cells, HistoryMask
from cloudfree.sensors.classes import CLEAR, CLOUD, NO_CLASS, SHADOW
from cloudfree.sensors.units import NODATA

_BLUER = 300  # DN, and a fifth of the usual blue
_DARKER = 0.7


class TemporalMask(HistoryMask):
    """Where no other pass can serve as history, nothing is rejected."""

    name = "temporal"

    def classify(self, tile: Tile, places: Sequence[int]) -> Iterator[np.ndarray]:
        cells = tile.history()
        references = history.references(cells, tile.days)
        for place in places:
            own, usual = cells[place].astype(np.float32), references[place].astype(np.float32)
            known = usual[history.REFERENCES] > 0
            cloud = own[BLUE] > 1.2 * usual[history.GROUND_BLUE] + _BLUER
            shadow = (own[NIR] < _DARKER * usual[history.GROUND_NIR]) & (
                own[SWIR] <= _DARKER * usual[history.GROUND_SWIR]
            )
            cases = [own[BLUE] == NODATA, known & cloud, known & shadow]
            yield np.select(cases, [NO_CLASS, CLOUD, SHADOW], CLEAR).astype(np.uint8)


def temporal(setup: MaskSetup) -> Mask:
    """Uses blue, and NIR and SWIR or else green."""
    setup.require("temporal", ["blue"])
    return TemporalMask(Cells(setup.usual - {"cirrus"} | {"blue"}, None, setup.metres))
