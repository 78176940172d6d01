"""Cells: a pass reduced to squares of about 80 m, on which clouds are judged."""

import math
from collections.abc import Collection, Iterator, Sequence
from typing import Any

import numpy as np

from cloudfree.methods.masks.base import Evidence, Mask, MaskSetup, Tile, TileShape
from cloudfree.models.auto import network
from cloudfree.models.auto.inputs import take_first_look
from cloudfree.models.auto.planes import (
    BLUE,
    CIRRUS,
    NIR,
    QUALITY,
    RED,
    SWIR,
    Available,
    make_cells,
)
from cloudfree.rasters.kernels import by_cell, look_up
from cloudfree.sensors import Quality
from cloudfree.sensors.classes import BY_SEVERITY, CLOUD, NO_CLASS
from cloudfree.sensors.scene import Pass
from cloudfree.sensors.units import NODATA

# The bands that may fill each plane, the best first. A plane with none holds 0.
_STAND_INS = (
    ("blue", "coastal", "green", "red"),
    ("green", "red", "blue"),
    ("red", "green", "blue"),
    ("nir", "nir08", "green", "red", "blue"),
    ("swir16", "swir22"),
    ("cirrus",),
)
_QUARTER_METRES = 48  # the most, so that Sentinel-2's quarters are the pixels of an overview
_HALO = 8  # cells
WORKING_BYTES = 300  # for each square that is judged
#: Over this many pixels, a quality layer that shows nothing but thick cloud is believed.
_OVERCAST_PIXELS = 256 * 256


def quarter_size(setup: MaskSetup) -> int:
    """Pixels to the side of a quarter of a cell: 4, 2 or 1."""
    if 4 * setup.metres <= _QUARTER_METRES:
        return 4
    # Landsat's quarters are its pixels, unless that would mean reading its history at full size.
    return 2 if setup.metres * (1 if setup.looks_outside else 2) <= _QUARTER_METRES else 1


class Cells(Mask):
    """Evidence for other masks to read: each pass's cells, with the network's first look."""

    name = "cells"

    def __init__(self, setup: MaskSetup, layers: Collection[str], quality: Quality | None) -> None:
        self._planes = tuple(next((n for n in names if n in layers), None) for names in _STAND_INS)
        self._bands, self._quality = tuple(dict.fromkeys(filter(None, self._planes))), quality
        self.layers = (*self._bands, *([quality.name] if quality else []))
        self._quarter = quarter_size(setup)
        cell = 2 * self._quarter
        self.tiles = TileShape(
            cell=cell,
            reading_cell=self._quarter,
            halo=_HALO * cell,
            rim=_HALO * cell,
            longest=256 * cell,
            with_history=True,
            working_bytes=WORKING_BYTES / cell**2,
        )
        self.available = Available(
            colour=self._planes[BLUE] != self._planes[RED],
            nir=str(self._planes[NIR]).startswith("nir"),
            swir=bool(self._planes[SWIR]),
            cirrus=bool(self._planes[CIRRUS]),
            quality=bool(quality),
            top_of_atmosphere=setup.sensor.top_of_atmosphere,
        )
        if quality:
            self._ranks = (quality.severity >> 16).astype(np.uint8)

    def identity(self, each: Pass) -> Any:
        return ["cells", self._planes, self.layers, self.available, network.shipped()[1], 4]

    def _classes(self, tile: Tile, place: int) -> np.ndarray:
        assert self._quality is not None
        native_cell = math.gcd(tile.native_cell(place, self._quality.name), self._quarter)
        ranks = look_up(self._ranks, tile.quality(place, self._quality.name, native_cell))
        ranks = by_cell(np.maximum, ranks, self._quarter // native_cell)
        return np.array(BY_SEVERITY, np.uint8)[ranks]

    def _is_overcast(self, classes: np.ndarray) -> bool:
        cloud = int(np.count_nonzero(classes == CLOUD))
        unseen = int(np.count_nonzero(classes == NO_CLASS))
        return cloud + unseen == classes.size and (
            not cloud or cloud * self._quarter**2 >= _OVERCAST_PIXELS
        )

    def downloads(self, tile: Tile, places: Sequence[int]) -> Iterator[dict[int, Sequence[str]]]:
        if self._quality:
            yield dict.fromkeys(places, (self._quality.name,))
            places = [n for n in places if not self._is_overcast(self._classes(tile, n))]
        yield dict.fromkeys(places, self._bands)

    def classify(self, tile: Tile, places: Sequence[int]) -> Iterator[Evidence]:
        shape = tile.window.in_cells(self._quarter).shape
        for place in places:
            bands = np.zeros((QUALITY, *shape), np.int16)
            classes = self._classes(tile, place) if self._quality else np.zeros(shape, np.uint8)
            if self._is_overcast(classes):
                cells = make_cells(bands, classes)
                cells[BLUE] = NODATA  # not read, and known to be cloud by QUALITY alone
            else:
                means = tile.cell_means(place, self._bands, self._quarter)
                for plane, name in enumerate(self._planes):
                    bands[plane] = means[self._bands.index(name)] if name else 0
                cells = make_cells(bands, classes)
                take_first_look(cells, self.available, network.shipped()[0])
            yield Evidence(cells, self.tiles.cell)
