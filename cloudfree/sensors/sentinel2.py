"""Sentinel-2 MSI, at the top of the atmosphere (L1C) and at the surface (L2A)."""

from datetime import date

from cloudfree.sensors import codings
from cloudfree.sensors.base import Band, Flag, Quality, Sensor, bit, codes
from cloudfree.sensors.classes import CLOUD, NO_CLASS, SHADOW, SNOW, THIN_CLOUD, WATER

#: ESA's files hold reflectance x 10000 + 1000 from this processing baseline on.
FIRST_OFFSET_BASELINE = 4.0
FIRST_OFFSET_DAY = date(2022, 1, 25)
OFFSET = -0.1

BANDS = (
    Band("coastal", ("B01",)),
    Band("blue", ("B02",)),
    Band("green", ("B03",)),
    Band("red", ("B04",)),
    Band("rededge1", ("B05",)),
    Band("rededge2", ("B06",)),
    Band("rededge3", ("B07",)),
    Band("nir", ("B08",)),
    Band("nir08", ("B8A",)),
    Band("nir09", ("B09",)),
    Band("cirrus", ("B10",)),
    Band("swir16", ("B11", "swir1")),
    Band("swir22", ("B12", "swir2")),
)

SCL = Quality(
    "scl",
    (),
    (
        codes(NO_CLASS, 0, 1),
        codes(SHADOW, 3),
        codes(WATER, 6),
        codes(CLOUD, 8, 9),
        codes(THIN_CLOUD, 10),
        codes(SNOW, 11),
    ),
    highest=11,
)
QA60 = Quality("qa60", (), (bit(10, CLOUD), bit(11, THIN_CLOUD)), always=((0x3FF, (0,)),))
#: Earth Engine's QA60 is empty from the first of these days to the second.
EMPTY_QA60 = (FIRST_OFFSET_DAY, date(2024, 2, 28))
CLDPRB = Quality(
    "cldprb",
    ("MSK_CLDPRB", "CLD", "cloud"),
    (Flag(0xFFFF, tuple(range(40, 101)), CLOUD),),
    highest=100,
)

#: The layers of processors other than ESA's.
_OTHERS = (
    codings.layer_of("clm", (), codings.MAJA),
    codings.layer_of("qai", (), codings.FORCE),
    codings.layer_of("fmask", (), codings.PYTHON_FMASK, codings.CFMASK, codings.HLS),
)

_CREDIT = "Contains modified Copernicus Sentinel data."
_FILL = (0, 65535)  # no data, saturated

L2A = Sensor(
    "sentinel2-l2a",
    "Sentinel-2 L2A",
    tuple(band for band in BANDS if band.name != "cirrus"),
    (SCL, QA60, CLDPRB, *_OTHERS),
    fill=_FILL,
    credit=_CREDIT,
)
L1C = Sensor(
    "sentinel2-l1c",
    "Sentinel-2 L1C",
    BANDS,
    (QA60, *_OTHERS),
    fill=_FILL,
    top_of_atmosphere=True,
    credit=_CREDIT,
)
