"""The bands that are not reflectance, and what one int16 step of each is worth."""

from cloudfree.classes import SCALE

SUN = "sun_elevation"

#: Kelvin for brightness temperatures, where 0.01 would overflow over a desert; degrees for the sun.
STEPS = {"bt20": 0.02, "bt31": 0.02, SUN: 0.01}


def step_of(band: str) -> float:
    """The physical value of one int16 step: what the band's scale tag states."""
    return STEPS.get(band, 1 / SCALE)
