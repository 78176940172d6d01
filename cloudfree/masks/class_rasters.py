"""The user's class rasters as a mask, such as OmniCloudMask's or those of ``classify``."""

from collections.abc import Iterator, Mapping, Sequence
from dataclasses import replace
from typing import Any

import numpy as np

from cloudfree.errors import InputError
from cloudfree.masks.base import Evidence, Mask, Tile, TileShape
from cloudfree.rasters import read_header
from cloudfree.sensors import Quality
from cloudfree.sensors.base import codes
from cloudfree.sensors.classes import CLASS_NAMES, CLOUD, NO_CLASS, known_classes
from cloudfree.sensors.scene import Asset, Pass, Scene
from cloudfree.sensors.units import NO_QUALITY

_LAYER = "own classes"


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
