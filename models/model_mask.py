"""A model file as a mask."""

from collections.abc import Iterator, Sequence
from typing import Any

import numpy as np

from cloudfree.errors import InputError
from cloudfree.masks import Mask, MaskSetup, Tile
from cloudfree.masks.base import Evidence, TileShape
from cloudfree.models.context import with_context
from cloudfree.models.modelfile import read_model
from cloudfree.sensors.classes import NO_CLASS
from cloudfree.sensors.scene import Pass
from cloudfree.sensors.units import NODATA
from cloudfree.text.locations import file_name


class ModelMask(Mask):
    """Rejects what the model calls cloud, thin cloud, shadow or no data."""

    def __init__(self, location: str, setup: MaskSetup) -> None:
        self.manifest, self._model = manifest, model = read_model(location, setup.store.limits)
        self.name, self.layers = file_name(location), manifest.bands
        self.tiles = TileShape(halo=model.halo + manifest.context, align=model.align)
        sensors = {manifest.sensor, setup.sensor.name}
        if len(sensors - {"generic"}) > 1:
            raise InputError(
                f"{self.name} was trained on {manifest.sensor}, and these scenes are "
                f"{setup.sensor.name}. Train a model for them."
            )
        if len(sensors) > 1 and setup.sensor.name == "generic":
            raise InputError(
                f"{self.name} was trained on {manifest.sensor}, and these files do not name their "
                f"sensor. If it is the same, give --sensor {manifest.sensor}."
            )
        if len(sensors) > 1:
            setup.notes.append(
                f"Cannot check that {self.name}, made for {manifest.sensor}, suits "
                f"{setup.sensor.name} scenes."
            )
        setup.require(self.name, self.layers)

    def identity(self, each: Pass) -> Any:
        return [super().identity(each), self.manifest.sha256]

    def classify(self, tile: Tile, places: Sequence[int]) -> Iterator[Evidence]:
        for place in places:
            image = tile.bands(place, self.layers)
            seen, classes = image[0] != NODATA, np.full(image.shape[1:], NO_CLASS, np.uint8)
            classes[seen] = self._model.predict(with_context(image, self.manifest.context), seen)
            yield Evidence(classes)
