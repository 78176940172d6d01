"""PlanetScope surface reflectance, with four bands or eight."""

from cloudfree.sensors.base import Band, Quality, Sensor, bit, codes
from cloudfree.sensors.classes import CLOUD, NO_CLASS, SHADOW, SNOW, THIN_CLOUD

#: The file's first six bands as bits: clear, snow, shadow, light haze, heavy haze and cloud.
UDM2 = Quality(
    "udm2",
    (),
    (
        codes(NO_CLASS, 0),
        bit(5, CLOUD),
        bit(4, CLOUD),
        bit(3, THIN_CLOUD),
        bit(2, SHADOW),
        bit(1, SNOW),
    ),
    highest=63,
)

PLANETSCOPE = Sensor(
    "planetscope",
    "PlanetScope surface reflectance",
    (
        Band("coastal", ("coastal_blue",)),
        Band("blue"),
        Band("green-i"),
        Band("green"),
        Band("yellow"),
        Band("red"),
        Band("rededge1", ("rededge",)),
        Band("nir"),
    ),
    (UDM2,),
    fill=(0,),
    history=16,
    metres=3,
    revisit=1,
    credit="Contains imagery of Planet Labs PBC.",
)
