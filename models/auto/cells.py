"""Cells: a pass reduced to squares of about 40 m, on which clouds are judged."""

import math
from collections.abc import Collection, Iterator, Sequence
from typing import Any

import numpy as np

from cloudfree.masks.base import Mask, Tile
from cloudfree.rasters.kernels import by_cell, cell_means, look_up
from cloudfree.sensors import Quality
from cloudfree.sensors.classes import BY_SEVERITY, CLEAR, CLOUD, NO_CLASS
from cloudfree.sensors.units import NODATA

#: The planes of a cell array, which is int16 (plane, rows, columns) and holds reflectance x 10000.
#: BLUE is NODATA where nothing was seen. QUALITY is the quality layer's worst class in the cell.
#: DARKEST is the blue of the cell's darkest pixel, which a cloud lifts and a town does not.
#: WHOLE is 1 where the pass has every pixel of the cell.
BLUE, GREEN, RED, NIR, SWIR, CIRRUS, QUALITY, DARKEST, WHOLE = range(9)
PLANES = 9

# The bands that may fill each plane, the best first. A plane with none holds 0.
_STAND_INS = (
    ("blue", "coastal", "green", "red"),
    ("green", "red", "blue"),
    ("red", "green", "blue"),
    ("nir", "nir08", "green", "red"),
    ("swir16", "swir22"),
    ("cirrus",),
)
_CELL_METRES = 40
#: Over this many pixels, a quality layer that shows nothing but thick cloud is believed.
_OVERCAST_PIXELS = 256 * 256


def plane_bands(layers: Collection[str]) -> tuple[str | None, ...]:
    """The band for each spectral plane, or None."""
    return tuple(next((name for name in names if name in layers), None) for names in _STAND_INS)


def cell_size(metres: float) -> int:
    """Pixels to a cell's side: 4, 2 or 1."""
    return next((size for size in (4, 2) if size * metres <= 1.2 * _CELL_METRES), 1)


def darkest(band: np.ndarray, size: int) -> np.ndarray:
    """The least valid int16 value in each cell."""
    # Negation turns the order round, and leaves NODATA, the least int16, as it is.
    return np.negative(by_cell(np.maximum, np.negative(band), size))


class Cells(Mask):
    """Evidence for other masks to read: each pass's cells."""

    name = "cells"

    def __init__(self, layers: Collection[str], quality: Quality | None, metres: float) -> None:
        self.planes, self.quality, self.cell = plane_bands(layers), quality, cell_size(metres)
        self._bands = tuple(dict.fromkeys(filter(None, self.planes)))
        self.layers = (*self._bands, *([quality.name] if quality else []))
        if quality:
            self._ranks = (quality.severity >> 16).astype(np.uint8)

    @property
    def identity(self) -> Any:
        return ["cells", self.planes, self.layers, self.cell, 2]

    def _classes(self, tile: Tile, place: int) -> np.ndarray:
        assert self.quality is not None
        native_cell = math.gcd(tile.native_cell(place, self.quality.name), self.cell)
        ranks = look_up(self._ranks, tile.quality(place, self.quality.name, native_cell))
        ranks = by_cell(np.maximum, ranks, self.cell // native_cell)
        return np.array(BY_SEVERITY, np.uint8)[ranks]

    def _is_overcast(self, classes: np.ndarray) -> bool:
        cloud = int(np.count_nonzero(classes == CLOUD))
        unseen = int(np.count_nonzero(classes == NO_CLASS))
        return cloud + unseen == classes.size and (
            not cloud or cloud * self.cell**2 >= _OVERCAST_PIXELS
        )

    def downloads(self, tile: Tile, place: int, round_: int) -> Sequence[str]:
        if self.quality is None:
            return () if round_ else self._bands
        if round_ == 0:
            return [self.quality.name]
        return () if self._is_overcast(self._classes(tile, place)) else self._bands

    def classify(self, tile: Tile, places: Sequence[int]) -> Iterator[np.ndarray]:
        shape = [side // self.cell for side in tile.window.shape]
        bands = np.empty((len(self._bands), *tile.window.shape), np.int16)
        for place in places:
            cells = np.zeros((PLANES, *shape), np.int16)
            cells[QUALITY] = self._classes(tile, place) if self.quality else CLEAR
            if self._is_overcast(cells[QUALITY]):
                cells[BLUE] = NODATA  # not read, and known to be cloud by QUALITY alone
            else:
                tile.bands(place, self._bands, bands)
                for plane, name in enumerate(self.planes):
                    if name:
                        cell_means(bands[self._bands.index(name)], self.cell, cells[plane])
                cells[DARKEST] = darkest(bands[0], self.cell)
                cells[WHOLE] = by_cell(np.minimum, bands[0], self.cell) != NODATA
                cells[QUALITY][cells[BLUE] == NODATA] = NO_CLASS
                cells[BLUE][cells[QUALITY] == NO_CLASS] = NODATA
            yield cells


class HistoryMask(Mask):
    """A mask that reads the cells of every pass of its period."""

    batch = 4

    def __init__(self, cells: Cells) -> None:
        self.base, self.layers, self.cell = cells, cells.layers, cells.cell
        self.longest_tile = 256 * cells.cell
