"""Spectral indices, by name."""

from collections.abc import Callable, Sequence
from dataclasses import dataclass

import numpy as np

from cloudfree.sensors.units import NODATA, SCALE


@dataclass(frozen=True)
class Index:
    """``formula`` takes ``bands`` as float64 DN."""

    bands: tuple[str, ...]
    formula: Callable[..., np.ndarray]

    def of(self, values: np.ndarray, names: Sequence[str]) -> np.ndarray:
        """int16 index x 10000 from int16 (band, ...). NODATA stays, and a division by 0 gives 0."""
        inputs = [values[names.index(band)] for band in self.bands]
        with np.errstate(divide="ignore", invalid="ignore"):
            index = self.formula(*(each.astype(np.float64) for each in inputs)) * SCALE
        rounded = np.rint(np.nan_to_num(index, nan=0, posinf=0, neginf=0).clip(-32767, 32767))
        return np.where(inputs[0] == NODATA, np.int16(NODATA), rounded.astype(np.int16))

    def error_of(self, values: np.ndarray, errors: np.ndarray, names: Sequence[str]) -> np.ndarray:
        """int16: the index's standard error, if the bands' int16 ``errors`` are independent."""
        index, squared = self.of(values, names), np.zeros(values.shape[1:])
        for at in map(names.index, self.bands):
            moved = values.astype(np.int32)
            moved[at] += errors[at]
            squared += (self.of(moved, names) - index.astype(float)) ** 2
        return np.rint(np.sqrt(squared).clip(1, 32767)).astype(np.int16)


def _normalised(one: np.ndarray, other: np.ndarray) -> np.ndarray:
    """From -1 to 1. A reflectance below 0 is an over-corrected dark pixel, and counts as 0."""
    one, other = np.maximum(one, 0), np.maximum(other, 0)
    return (one - other) / (one + other)


INDICES = {
    "ndvi": Index(("nir", "red"), _normalised),
    "evi": Index(
        ("nir", "red", "blue"), lambda n, r, b: 2.5 * (n - r) / (n + 6 * r - 7.5 * b + SCALE)
    ),
    "ndwi": Index(("green", "nir"), _normalised),
    "ndsi": Index(("green", "swir16"), _normalised),
    "nbr": Index(("nir", "swir22"), _normalised),
}
NORMALISED = frozenset(name for name, index in INDICES.items() if index.formula is _normalised)
