"""A model file as a mask."""

from collections.abc import Iterator, Sequence
from typing import Any

import numpy as np

from cloudfree.classes import NODATA, UNSEEN
from cloudfree.errors import InputError
from cloudfree.locations import file_name
from cloudfree.masks import Mask, Offer, Tile
from cloudfree.models.context import with_context
from cloudfree.models.modelfile import read_model


class ModelMask(Mask):
    """Rejects what the model calls cloud, thin cloud, shadow or no data."""

    def __init__(self, location: str, offer: Offer) -> None:
        self._manifest, self._model = manifest, model = read_model(location)
        self.name, self.layers = file_name(location), manifest.bands
        self.halo, self.align = model.halo + manifest.context, model.align
        sensors = {manifest.sensor, offer.sensor.name}
        if len(sensors - {"generic"}) > 1:
            raise InputError(
                f"{self.name} was trained on {manifest.sensor}, and these scenes are "
                f"{offer.sensor.name}. Train a model for them."
            )
        if len(sensors) > 1:
            offer.notes.append(
                f"Cannot check that {self.name}, made for {manifest.sensor}, suits "
                f"{offer.sensor.name} scenes."
            )
        offer.require(self.name, self.layers)

    @property
    def identity(self) -> Any:
        return [super().identity, self._manifest.sha256]

    def classify(self, tile: Tile, numbers: Sequence[int]) -> Iterator[np.ndarray]:
        for number in numbers:
            image = tile.bands(number, self.layers)
            seen, classes = image[0] != NODATA, np.full(image.shape[1:], UNSEEN, np.uint8)
            classes[seen] = self._model.predict(with_context(image, self._manifest.context), seen)
            yield classes
