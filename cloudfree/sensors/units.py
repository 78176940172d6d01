"""What the 16-bit values of bands and quality layers stand for."""

from typing import Final

import numpy as np

#: Reflectance and indices are int16 holding value x SCALE, with NODATA where there is none.
SCALE: Final = 10_000
NODATA: Final = -32768

#: No reflectance lies outside these: what does is a fill value, whether or not it is tagged.
#: Over-corrected shadows reach -0.2, and glint 2.8.
LOWEST_REFLECTANCE: Final = -0.5
HIGHEST_REFLECTANCE: Final = 3.2

#: Quality layers are uint16 holding the product's own codes, with NO_QUALITY where there is none.
NO_QUALITY: Final = 65535

#: Days to the nearest clear observation are uint16, with NO_DAYS where there is none in reach.
NO_DAYS: Final = 65535

SUN = "sun_elevation"

#: Kelvin for brightness temperatures, where 0.01 would overflow over a desert; degrees for the sun.
STEPS = {"bt20": 0.02, "bt31": 0.02, SUN: 0.01}


def step_of(band: str) -> float:
    """The physical value of one int16 step: what the band's scale tag states."""
    return STEPS.get(band, 1 / SCALE)


def steps_a_unit(band: str) -> float:
    """The inverse of ``step_of``, rounded so that 10000 is exact."""
    return round(1 / step_of(band), 6)


def as_floats(steps: np.ndarray, band: str) -> np.ndarray:
    """float64 physical values, with NaN for NODATA."""
    return np.where(steps == NODATA, np.nan, steps / np.float64(steps_a_unit(band)))


def as_steps(values: np.ndarray, band: str) -> np.ndarray:
    """float32 steps, with NODATA for what is not finite. Unlike int16, they hold any value."""
    with np.errstate(over="ignore"):
        steps = (values * steps_a_unit(band)).astype(np.float32)
    steps[steps == NODATA] = np.nextafter(np.float32(NODATA), np.float32(0))
    steps[~np.isfinite(steps)] = NODATA
    return steps


def as_int16(steps: np.ndarray) -> np.ndarray:
    """Steps rounded to int16, and held within it. Halves round to even, and NODATA stays."""
    if steps.dtype == np.int16:
        return steps
    return np.where(steps == NODATA, NODATA, np.rint(steps.clip(-32767, 32767))).astype(np.int16)
