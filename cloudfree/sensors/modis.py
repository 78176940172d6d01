"""MODIS land products and swaths, from Terra (MOD) and Aqua (MYD) alike."""

from dataclasses import replace

from cloudfree.sensors.base import Band, Flag, Quality, Sensor, bit, codes
from cloudfree.sensors.classes import CLOUD, NO_CLASS, SHADOW, SNOW, THIN_CLOUD, WATER
from cloudfree.sensors.units import SUN

SINUSOIDAL = "+proj=sinu +lon_0=0 +x_0=0 +y_0=0 +R=6371007.181 +units=m +no_defs"
_CREDIT = "MODIS data courtesy of NASA."

# The two cloud flags often disagree, and either one rejects. "Small" cirrus is kept.
STATE = Quality(
    "state",
    ("state_1km", "state_1km_1", "sur_refl_state_500m", "StateQA"),
    (
        Flag(0b11, (1, 2), CLOUD),
        bit(10, CLOUD),
        Flag(0b11 << 8, (2 << 8, 3 << 8), THIN_CLOUD),
        bit(2, SHADOW),
        bit(12, SNOW),
        bit(15, SNOW),
        Flag(0b111 << 3, tuple(kind << 3 for kind in (0, 3, 5, 6, 7)), WATER),
    ),
)

MOD09GA = Sensor(
    "mod09ga",
    "MODIS daily surface reflectance",
    tuple(
        Band(name, (f"B{number}", f"sur_refl_b0{number}", f"sur_refl_b0{number}_1"))
        for number, name in enumerate(
            ("red", "nir", "blue", "green", "swir12", "swir16", "swir22"), start=1
        )
    ),
    (STATE,),
    fill=(-28672,),
    metres=463,
    revisit=0.5,
    history=8,
    credit=_CREDIT,
)
MOD09A1 = replace(MOD09GA, name="mod09a1", title="MODIS 8-day surface reflectance", revisit=4)


def _vi_names(layer: str, *others: str) -> tuple[str, ...]:
    return (layer, *others, *(f"{size} 16 days {layer}" for size in ("250m", "500m", "1 km")))


RELIABILITY = Quality(
    "reliability",
    _vi_names("pixel reliability", "SummaryQA"),
    (codes(CLOUD, 3), codes(SNOW, 2)),
    highest=3,
)
MOD13 = Sensor(
    "mod13",
    "MODIS 16-day vegetation indices",
    (
        Band("red", _vi_names("red reflectance", "B1", "sur_refl_b01")),
        Band("nir", _vi_names("NIR reflectance", "B2", "sur_refl_b02")),
        Band("blue", _vi_names("blue reflectance", "B3", "sur_refl_b03")),
        Band("swir22", _vi_names("MIR reflectance", "B7", "sur_refl_b07", "mir")),
        Band("ndvi", _vi_names("NDVI"), fill=(-3000,)),
        Band("evi", _vi_names("EVI"), fill=(-3000,)),
    ),
    (RELIABILITY,),
    fill=(-1000,),
    metres=232,
    revisit=8,
    credit=_CREDIT,
)

# MOD35's first byte. Fill is 0, which would read as cloud if "determined" were not tested first.
MOD35 = Quality(
    "mod35",
    ("Cloud_Mask",),
    (
        Flag(0b1, (0,), NO_CLASS),
        Flag(0b110, (0b000,), CLOUD),
        Flag(0b110, (0b010,), THIN_CLOUD),  # "uncertain"
        Flag(1 << 5, (0,), SNOW),
        Flag(0b11 << 6, (0,), WATER),
    ),
    highest=255,
)
#: The number of each Level 1B band that is read.
L1B_NUMBERS = {
    "red": "1",
    "nir": "2",
    "blue": "3",
    "green": "4",
    "swir12": "5",
    "swir16": "6",
    "swir22": "7",
    "nir09": "19",
    "bt20": "20",
    "cirrus": "26",
    "bt31": "31",
}
L1B = Sensor(
    "modis-l1b",
    "MODIS 1 km swaths, top of atmosphere",
    (*(Band(name, (f"B{number}",)) for name, number in L1B_NUMBERS.items()), Band(SUN)),
    (MOD35,),
    metres=1000,
    revisit=0.25,
    top_of_atmosphere=True,
    history=2,
    credit=_CREDIT,
    features=("red", "green", "swir16", "nir09", "bt20", "cirrus", "bt31", SUN),
    patchy=(("aqua", "swir16", "swir22"),),
)
