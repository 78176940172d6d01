"""The user's own masks: a function, or class rasters such as OmniCloudMask's."""

from collections.abc import Iterator, Mapping, Sequence
from dataclasses import replace
from typing import Any

import numpy as np

from cloudfree.errors import InputError
from cloudfree.methods.functions import Function
from cloudfree.methods.masks.base import Evidence, Mask, MaskSetup, Tile, TileShape
from cloudfree.rasters import read_header
from cloudfree.sensors import Quality
from cloudfree.sensors.base import codes
from cloudfree.sensors.classes import CLASS_NAMES, CLOUD, NO_CLASS, known_classes
from cloudfree.sensors.scene import Asset, Pass, Scene
from cloudfree.sensors.units import NO_QUALITY, NODATA, as_floats

_LAYER = "own classes"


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


def _quality(nodata: float | None) -> Quality:
    """A code that is no class ranks above cloud, so that it shows in a coarser pixel too.

    Tools often tag 0 as nodata, though it is their code for clear.
    """
    gaps = [NO_QUALITY, *([] if nodata is None or nodata in CLASS_NAMES else [nodata])]
    flags = [codes(code, code) for code in CLASS_NAMES]
    flags += [codes(NO_CLASS, int(each)) for each in gaps if 0 <= each <= NO_QUALITY]
    return Quality(_LAYER, (), (*flags, replace(codes(CLOUD, 0), bits=0)))


class ClassRasterMask(Mask):
    """Where several files cover a pixel of a pass, the worst class stands."""

    layers = ()
    tiles = TileShape(working_bytes=16)

    def __init__(self, name: str, files: Mapping[str, Sequence[Asset]]) -> None:
        """``files`` has each scene's rasters by its id."""
        self.name, self._files = name, files
        self._qualities: dict[float | None, Quality] = {}

    def _files_of(self, each: Pass) -> dict[Asset, Scene]:
        return {file: scene for scene in each.scenes for file in self._files.get(scene.id, ())}

    def identity(self, each: Pass) -> Any:
        return [super().identity(each), [file.content_id for file in self._files_of(each)]]

    def _read(self, tile: Tile, file: Asset, scene: Scene) -> np.ndarray:
        nodata = read_header(file, tile.reader.store).nodata
        quality = self._qualities.setdefault(nodata, _quality(nodata))
        # Beside the scene's bands, from which the reader knows how far a coarse pixel reaches.
        beside = scene.model_copy(update={"assets": scene.assets | {_LAYER: file}})
        found = tile.reader.with_quality(quality).quality([beside], _LAYER, tile.window)
        if (odd := np.setdiff1d(found, [*CLASS_NAMES, NO_QUALITY])).size:
            raise InputError(f"--mask: {file.href} holds {odd[0]}. {known_classes()}")
        return quality.severity[found]

    def classify(self, tile: Tile, places: Sequence[int]) -> Iterator[Evidence]:
        for place in places:
            worst = np.full(tile.window.shape, NO_QUALITY, np.int32)
            for file, scene in self._files_of(tile.passes[place]).items():
                np.maximum(worst, self._read(tile, file, scene), out=worst)
            # The cast keeps the code, and turns NO_QUALITY into NO_CLASS.
            yield Evidence(worst.astype(np.uint8))
