"""The pixel conventions that every layer shares."""

from typing import Final

#: Reflectance and indices are int16 holding value x SCALE, with NODATA where there is none.
SCALE: Final = 10_000
NODATA: Final = -32768

#: Quality layers are uint16 holding the product's own codes, with NO_QUALITY where there is none.
NO_QUALITY: Final = 65535

# Class rasters are uint8. Codes 0 to 3 are those of CloudSEN12.
CLEAR: Final = 0
CLOUD: Final = 1
THIN_CLOUD: Final = 2
SHADOW: Final = 3
SNOW: Final = 4
WATER: Final = 5
UNSEEN: Final = 255

CLASS_NAMES: Final = {
    CLEAR: "clear",
    CLOUD: "cloud",
    THIN_CLOUD: "thin cloud",
    SHADOW: "shadow",
    SNOW: "snow",
    WATER: "water",
    UNSEEN: "no data",
}
CLOUDY: Final = frozenset({CLOUD, THIN_CLOUD, SHADOW})

#: From least to most harmful. Where one pixel must stand for several, the last one wins.
BY_SEVERITY: Final = (UNSEEN, CLEAR, WATER, SNOW, SHADOW, THIN_CLOUD, CLOUD)
