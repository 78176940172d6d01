"""The classes that masks and classifiers give to pixels."""

from typing import Final

# Class rasters are uint8. Codes 0 to 3 are those of CloudSEN12.
CLEAR: Final = 0
CLOUD: Final = 1
THIN_CLOUD: Final = 2
SHADOW: Final = 3
SNOW: Final = 4
WATER: Final = 5
NO_CLASS: Final = 255

CLASS_NAMES: Final = {
    CLEAR: "clear",
    CLOUD: "cloud",
    THIN_CLOUD: "thin cloud",
    SHADOW: "shadow",
    SNOW: "snow",
    WATER: "water",
    NO_CLASS: "no data",
}
CLOUDY: Final = frozenset({CLOUD, THIN_CLOUD, SHADOW})

#: From least to most harmful. Where one pixel must stand for several, the last one wins.
BY_SEVERITY: Final = (NO_CLASS, CLEAR, WATER, SNOW, SHADOW, THIN_CLOUD, CLOUD)


def known_classes() -> str:
    """A sentence for an error about a code that is no class."""
    return f"The classes are {', '.join(f'{code} {name}' for code, name in CLASS_NAMES.items())}."
