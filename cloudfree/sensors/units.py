"""What the 16-bit values of bands and quality layers stand for."""

from typing import Final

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
