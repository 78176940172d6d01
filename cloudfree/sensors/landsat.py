"""Landsat 4 to 9, and Harmonized Landsat Sentinel-2 (HLS)."""

from dataclasses import replace

from cloudfree.sensors import codings, sentinel2
from cloudfree.sensors.base import Band, Sensor

_COMMON = (
    Band("coastal"),
    Band("blue"),
    Band("green"),
    Band("red"),
    Band("nir", ("nir08",)),
    Band("swir16", ("swir1",)),
    Band("swir22", ("swir2",)),
)
_TM = {1: "blue", 2: "green", 3: "red", 4: "nir", 5: "swir16", 7: "swir22"}
_OLI = {number: band.name for number, band in enumerate(_COMMON, start=1)}
#: By satellite and band, the sunlight above the air in W/(m2 um), from Chander et al. (2009).
IRRADIANCES = {
    "landsat-4": dict(zip(_TM, (1983, 1795, 1539, 1028, 219.8, 83.49), strict=True)),
    "landsat-5": dict(zip(_TM, (1983, 1796, 1536, 1031, 220.0, 83.44), strict=True)),
    "landsat-7": dict(zip(_TM, (1997, 1812, 1533, 1039, 230.8, 84.90), strict=True)),
}


def _numbered(bands: dict[int, str]) -> tuple[tuple[str, str], ...]:
    return tuple(
        (f"{prefix}{n}", name) for n, name in bands.items() for prefix in ("B", "SR_B", "sr_band")
    )


_FMASKS = (codings.CFMASK, codings.PYTHON_FMASK)
QA_PIXEL = codings.layer_of(
    "qa_pixel",
    ("pixel_qa", "BQA", "cfmask", "fmask", "QAI"),
    codings.LANDSAT_C2,
    codings.LANDSAT_C1,
    codings.LANDSAT_BQA,
    *_FMASKS,
    codings.HLS,
    codings.FORCE,
)
FMASK = codings.layer_of("fmask", (), codings.HLS, *_FMASKS)

L2 = Sensor(
    "landsat-l2",
    "Landsat Collection 2 Level 2",
    _COMMON,
    (QA_PIXEL,),
    scale=2.75e-5,
    offset=-0.2,
    fill=(0,),
    metres=30,
    revisit=8,
    platform_bands=(("landsat-[457]", _numbered(_TM)), ("landsat-[89]", _numbered(_OLI))),
    telling_layers=(("landsat-8", "srb6|stb10|b10|b11"), ("landsat-7", "stb6|b6vcid[12]")),
    credit="Landsat imagery courtesy of the U.S. Geological Survey.",
)
TOA = replace(
    L2,
    name="landsat-toa",
    title="Landsat top-of-atmosphere reflectance",
    bands=(*_COMMON, Band("cirrus")),
    scale=1e-4,
    offset=0.0,
    top_of_atmosphere=True,
    platform_bands=(
        ("landsat-[457]", _numbered(_TM)),
        ("landsat-[89]", _numbered(_OLI | {9: "cirrus"})),
    ),
)

# HLS adjusts Sentinel-2's narrow B8A, not B08, to match Landsat's NIR.
_S30 = tuple(
    (band.aliases[0], {"nir": "nir-broad", "nir08": "nir"}.get(band.name, band.name))
    for band in sentinel2.BANDS
)
HLS = Sensor(
    "hls",
    "Harmonized Landsat Sentinel-2",
    (*_COMMON, *map(Band, ("rededge1", "rededge2", "rededge3", "nir-broad", "nir09", "cirrus"))),
    (FMASK,),
    fill=(-9999,),
    metres=30,
    revisit=3,
    platform_bands=(("l30", _numbered(_OLI | {9: "cirrus"})), ("s30|sentinel-2", _S30)),
    telling_layers=(("hls-s30", "b8|b8a|b12"),),
    substitutes=(("nir", "nir-broad"),),
    credit="HLS data courtesy of NASA. Contains modified Copernicus Sentinel data.",
)
