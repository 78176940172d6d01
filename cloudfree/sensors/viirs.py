"""VIIRS surface reflectance, from Suomi NPP (VNP), NOAA-20 (VJ1) and NOAA-21 (VJ2) alike.

Layers and bits are those of the LP DAAC's products, as Earth Engine's catalogue lists them.
"""

from dataclasses import replace

from cloudfree.sensors import modis
from cloudfree.sensors.base import Band, Flag, Quality, Sensor, bit
from cloudfree.sensors.classes import CLOUD, NO_CLASS, SHADOW, SNOW, THIN_CLOUD, WATER


def _spellings(layer: str) -> tuple[str, ...]:
    """As Earth Engine, the 8-day files and the daily files name a layer."""
    return layer, f"SurfReflect_{layer}", f"SurfReflect_{layer}_1"


#: Those of 1 km, which both products have.
_MODERATE = {
    "violet": "M1",
    "coastal": "M2",
    "blue": "M3",
    "green": "M4",
    "red": "M5",
    "nir": "M7",
    "swir12": "M8",
    "swir16": "M10",
    "swir22": "M11",
}
#: Those of 500 m, by the band of 1 km that each resembles.
_IMAGERY = {"red": "I1", "nir": "I2", "swir16": "I3"}

QF1 = Quality(
    "qf1",
    _spellings("QF1")[1:],
    (bit(4, NO_CLASS), Flag(0b1100, (0b1100,), CLOUD), Flag(0b1100, (0b1000,), THIN_CLOUD)),
    highest=255,
    goes_with="qf2",
)
QF2 = Quality(
    "qf2",
    _spellings("QF2")[1:],
    (
        bit(6, THIN_CLOUD),
        bit(7, THIN_CLOUD),
        bit(3, SHADOW),
        bit(5, SNOW),
        Flag(0b111, (2, 3), WATER),
    ),
    highest=255,
)
# The bits are MODIS's. Its codes for land and water are left out, since QF2 has others, and
# descriptions of this layer give now the one set and now the other.
STATE = replace(
    modis.STATE,
    aliases=("SurfReflect_State", "SurfReflect_State_500m"),
    flags=tuple(flag for flag in modis.STATE.flags if flag.means != WATER),
)

VNP09GA = Sensor(
    "vnp09ga",
    "VIIRS daily surface reflectance",
    (
        *(Band(name, _spellings(own)) for name, own in _MODERATE.items()),
        *(Band(f"{name}-500m", _spellings(own)) for name, own in _IMAGERY.items()),
    ),
    (QF1, QF2),
    fill=(-28672,),
    metres=463,
    revisit=1,
    history=8,
    substitutes=tuple((name, f"{name}-500m") for name in _IMAGERY),
    credit="VIIRS data courtesy of NASA.",
)
VNP09A1 = replace(
    VNP09GA,
    name="vnp09a1",
    title="VIIRS 8-day surface reflectance",
    quality=(STATE,),
    revisit=8,
    history=32,
)
