"""The temporal mask: an observation that departs from the cell's clear history is rejected."""

from collections.abc import Iterator, Sequence

import numpy as np

from cloudfree.classes import CLEAR, CLOUD, NODATA, SHADOW, UNSEEN
from cloudfree.masks import history
from cloudfree.masks.base import Mask, Offer, Tile
from cloudfree.masks.cells import BLUE, NIR, SWIR, Cells, HistoryMask

_BLUER = 300  # DN, and a fifth of the usual blue
_DARKER = 0.7


class TemporalMask(HistoryMask):
    """Where no other pass can serve as history, nothing is rejected."""

    name = "temporal"

    def classify(self, tile: Tile, numbers: Sequence[int]) -> Iterator[np.ndarray]:
        cells = tile.history()
        references = history.references(cells, tile.days)
        for number in numbers:
            own, usual = cells[number].astype(np.float32), references[number].astype(np.float32)
            known = usual[history.REFERENCES] > 0
            cloud = own[BLUE] > 1.2 * usual[history.GROUND_BLUE] + _BLUER
            shadow = (own[NIR] < _DARKER * usual[history.GROUND_NIR]) & (
                own[SWIR] <= _DARKER * usual[history.GROUND_SWIR]
            )
            cases = [own[BLUE] == NODATA, known & cloud, known & shadow]
            yield np.select(cases, [UNSEEN, CLOUD, SHADOW], CLEAR).astype(np.uint8)


def temporal(offer: Offer) -> Mask:
    """Uses blue, and NIR and SWIR or else green."""
    offer.require("temporal", ["blue"])
    return TemporalMask(Cells(offer.usual - {"cirrus"} | {"blue"}, None, offer.metres))
