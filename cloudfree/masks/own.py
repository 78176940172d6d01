"""A user's function as a mask."""

from collections.abc import Iterator, Sequence
from typing import Any

import numpy as np

from cloudfree.errors import InputError
from cloudfree.masks.base import Evidence, Mask, MaskSetup, Tile, TileShape
from cloudfree.plugins.functions import Function
from cloudfree.sensors.classes import CLASS_NAMES, NO_CLASS, known_classes
from cloudfree.sensors.scene import Pass
from cloudfree.sensors.units import NO_QUALITY, NODATA, as_floats


class OwnMask(Mask):
    """Reads the layers that the function's parameters name, unless they have a default."""

    def __init__(self, function: Function, setup: MaskSetup) -> None:
        self.name, self._function = function.name, function
        asked = [name for name, each in function.parameters.items() if each.default is each.empty]
        #: By parameter, its layer.
        self._layers = {name: setup.sensor.layer(name) or name for name in asked}
        self.layers = tuple(dict.fromkeys(self._layers.values()))
        if not self.layers:
            raise InputError(
                f"The mask {self.name} reads nothing. Name its parameters for bands, as in "
                "def bright(blue, nir)."
            )
        setup.require(self.name, self.layers)
        halo = function.settings.get("halo", 0)
        self.tiles = TileShape(halo=halo, working_bytes=24 * len(self.layers))
        self._bands = [name for name in self.layers if not setup.sensor.quality_layer(name)]

    def identity(self, each: Pass) -> Any:
        return [super().identity(each), self._function.identity]

    def classify(self, tile: Tile, places: Sequence[int]) -> Iterator[Evidence]:
        for place in places:
            codes = {n: tile.quality(place, n) for n in self.layers if n not in self._bands}
            bands = tile.bands(place, self._bands) if self._bands else np.empty(0)
            present = [each != NO_QUALITY for each in codes.values()] + list(bands[:1] != NODATA)
            layers = codes | {n: as_floats(v, n) for n, v in zip(self._bands, bands, strict=True)}
            yield Evidence(self._classes(layers, np.all(present, axis=0)))

    def _classes(self, layers: dict[str, np.ndarray], seen: np.ndarray) -> np.ndarray:
        classes = np.full(seen.shape, NO_CLASS, np.uint8)
        if not seen.any():
            return classes
        made = np.asarray(self._function(**{k: layers[n] for k, n in self._layers.items()}))
        if made.shape != seen.shape or made.dtype.kind not in "biu":
            raise InputError(
                f"The mask {self.name} must return True for cloud, or whole class codes, of shape "
                f"{seen.shape}. It returned {made.dtype} of shape {made.shape}."
            )
        if (odd := np.setdiff1d(made[seen], list(CLASS_NAMES))).size:
            raise InputError(f"The mask {self.name} returned {odd[0]}. {known_classes()}")
        classes[seen] = made[seen]
        return classes
