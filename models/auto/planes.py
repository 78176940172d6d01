"""What a cell holds, and the few quantities that every part of ``auto`` takes from it."""

from typing import NamedTuple

import numpy as np

from cloudfree.rasters.kernels import by_cell, cell_means, look_up
from cloudfree.sensors.classes import BY_SEVERITY, NO_CLASS
from cloudfree.sensors.units import NODATA, SCALE

#: The planes of a pass's cells, which are int16 (plane, rows, columns). The first six hold
#: reflectance x 10000, and BLUE is NODATA where nothing was seen. QUALITY is the quality layer's
#: worst class in the cell. The next two are the first look's probabilities x 10000.
BLUE, GREEN, RED, NIR, SWIR, CIRRUS, QUALITY, FIRST_CLOUD, FIRST_SHADOW = range(9)
#: The rest hold these bands for each quarter of the cell, by which edges are drawn.
_QUARTERED, _QUARTERS = (BLUE, RED, NIR), FIRST_SHADOW + 1
PLANES = _QUARTERS + 4 * len(_QUARTERED)

_RANKS = np.zeros(256, np.uint8)
_RANKS[list(BY_SEVERITY)] = range(len(BY_SEVERITY))


class Available(NamedTuple):
    """What a job's cells have. A missing colour or NIR holds another band, and the rest hold 0."""

    colour: bool
    nir: bool
    swir: bool
    cirrus: bool
    quality: bool
    #: None where the sensor is not known.
    top_of_atmosphere: bool | None


def make_cells(bands: np.ndarray, classes: np.ndarray) -> np.ndarray:
    """One pass's cells, less the first look, from quarters with twice the rows and columns.

    ``bands`` is int16 from BLUE to CIRRUS, with BLUE NODATA where nothing was seen. ``classes`` is
    uint8, from the quality layer.
    """
    unseen = (bands[BLUE] == NODATA) | (classes == NO_CLASS)
    ranks = look_up(_RANKS, classes)
    if unseen.any():
        bands, ranks = np.where(unseen, np.int16(NODATA), bands), ranks * ~unseen
    if any(odd := [side % 2 for side in classes.shape]):
        more = [(0, each) for each in odd]
        bands, ranks = np.pad(bands, [(0, 0), *more], constant_values=NODATA), np.pad(ranks, more)
    cells = np.zeros((PLANES, len(ranks) // 2, ranks.shape[1] // 2), np.int16)
    for band, means in zip(np.ascontiguousarray(bands), cells[:QUALITY], strict=True):
        cell_means(band, 2, means)
    cells[QUALITY] = np.array(BY_SEVERITY)[by_cell(np.maximum, ranks, 2)]
    for corner in range(4):
        cells[_QUARTERS + corner :: 4] = bands[_QUARTERED, corner // 2 :: 2, corner % 2 :: 2]
    return cells


def quarters(cells: np.ndarray) -> np.ndarray:
    """int16 (3, 2 x rows, 2 x columns): blue, red and NIR, NODATA where nothing was seen."""
    out = np.empty((len(_QUARTERED), 2 * cells.shape[1], 2 * cells.shape[2]), np.int16)
    for corner in range(4):
        out[:, corner // 2 :: 2, corner % 2 :: 2] = cells[_QUARTERS + corner :: 4]
    return out


def seen_in(cells: np.ndarray) -> np.ndarray:
    """bool (..., rows, columns), from (..., plane, rows, columns)."""
    return cells[..., BLUE, :, :] != NODATA


def reflectance(cells: np.ndarray) -> np.ndarray:
    """One pass's planes from BLUE to SWIR as float32 from 0 to 1, and 0 where nothing was seen."""
    return cells[:CIRRUS] * (seen_in(cells) * np.float32(1 / SCALE))


def haze_of(bands: np.ndarray) -> np.ndarray:
    """The haze-optimised transform (Zhang et al. 2002), which soil and shadow hardly change.

    Red is capped for thick cloud, where an old sensor's blue saturates before its red.
    """
    return bands[BLUE] - np.minimum(bands[RED], 0.7) / 2


def light_of(bands: np.ndarray) -> np.ndarray:
    """The brightness that a shadow takes away: the air scatters little light in these bands."""
    return np.maximum(bands[NIR] + bands[SWIR], 0.01)
