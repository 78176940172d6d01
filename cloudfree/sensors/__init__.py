"""The sensors that cloudfree knows, and how to tell which one a file is from."""

import re
from collections.abc import Iterable

from cloudfree.errors import unknown_name
from cloudfree.sensors import landsat, modis, planet, sentinel2, viirs
from cloudfree.sensors.base import Band, Quality, Sensor, plain_name

__all__ = [
    "GENERIC",
    "SENSORS",
    "Quality",
    "Sensor",
    "family_sensor",
    "get_sensor",
    "guess_sensor",
    "hinted_sensor",
    "platform_in",
]

#: For files whose bands have common names, and that say nothing else about their origin.
GENERIC = Sensor(
    "generic",
    "Unnamed optical sensor",
    tuple(Band(band.name, band.aliases[1:]) for band in sentinel2.BANDS),
    top_of_atmosphere=None,
)

SENSORS = {
    sensor.name: sensor
    for sensor in (
        sentinel2.L2A,
        sentinel2.L1C,
        landsat.L2,
        landsat.TOA,
        landsat.HLS,
        modis.MOD09GA,
        modis.MOD09A1,
        modis.MOD13,
        modis.L1B,
        viirs.VNP09GA,
        viirs.VNP09A1,
        planet.PLANETSCOPE,
        GENERIC,
    )
}

# What product names, collection ids and export names look like.
_NAME_PATTERNS = {
    "hls": r"HLS[._]?[LS]30",
    "sentinel2-l2a": r"MSI_?L?2A|(?<![A-Z0-9])L2A(?![A-Z0-9])|(?<![A-Z0-9])S2_SR(?![A-Z])",
    "sentinel2-l1c": r"MSI_?L?1C|(?<![A-Z0-9])L1C(?![A-Z0-9])",
    "landsat-l2": r"L[CTE]0\d_L2S[PR]|landsat-c2-l2|C02_T[12]_L2|C01_T[12]_SR"
    r"|Landsat[_ ][\d_A-Z+-]+_L2(?![A-Z])",
    "landsat-toa": r"C0[12]_(T[12]|RT)_TOA|Landsat[_ ][\d_A-Z+-]+_L1_|L[CTEO]0\d_L1(TP|G[TS])_",
    "mod09ga": r"M[OY]D09GA",
    "mod09a1": r"M[OY]D09A1|modis-09A1",
    "mod13": r"M[OY]D13[AQ][12]|modis-13[AQ][12]",
    "modis-l1b": r"M[OY]D(021KM|35_L2|03(?![A-Z0-9]))",
    "vnp09ga": r"V(NP|J[12])09GA",
    "vnp09a1": r"V(NP|J[12])09[AH]1",
}
# Names that give a satellite and leave its level open, the more telling first.
_FAMILY_PATTERNS = {
    "sentinel2-l1c": r"(sentinel.?2|\bS2)[A-D]?\b.*\b(TOA|L1)\b",
    "sentinel2-l2a": r"(sentinel.?2|\bS2)[A-D]?\b",
    "landsat-toa": r"(landsat|\bL[CTE]?0?[4-9]\b).*\bTOA\b",
    "landsat-l2": r"(landsat|\bL[CTE]?0?[4-9]\b).*\b(SR|L2)\b|(landsat.?|\bL[CTE]0)[4-9]\b",
}
# Words that catalogues put round any product's name.
_OF_ANY_PRODUCT = "copernicus harmonized nasa noaa msi"
# Layers that only one sensor has, the most telling first.
_TELLING_LAYERS = {
    "sentinel2-l2a": r"scl|mskcldprb",
    "hls": r"fmask",
    "landsat-l2": r"srb\d",
    "mod13": r".*16days.*|summaryqa",
    "vnp09a1": r"surfreflectstate(500m)?",
    "vnp09ga": r"surfreflect(qf|m|i)\d+|qf1",
    "mod09a1": r"surreflstate500m|stateqa",
    "mod09ga": r"state1km1?|surreflb\d1?",
}
# Layers that point to a sensor where nothing else does. A "B4" beside QA_PIXEL is Level 1's.
_HINTING_LAYERS = (
    ("landsat-l2", r"\b(pixelqa|cfmask)\b"),
    ("landsat-toa", r"\bbqa\b|\bb\d\b.*\bqapixel\b"),
    ("landsat-l2", r"\bqapixel\b"),
)


def get_sensor(name: str) -> Sensor:
    """Look a sensor up by its name, or by a product's such as MYD13Q1."""
    names = {plain_name(known): sensor for known, sensor in SENSORS.items()}
    if re.fullmatch(r"landsat[4-9]", plain_name(name)):
        return landsat.L2
    found = names.get(plain_name(name)) or guess_sensor([name], [])
    if found is None or (plain_name(name) not in names and _has_leftover(name, found)):
        raise unknown_name("sensor", name, SENSORS)
    return found


def _has_leftover(name: str, sensor: Sensor) -> bool:
    """Whether a product's name has words that are not about this sensor, such as another's."""
    rest = re.sub(_NAME_PATTERNS[sensor.name], " ", name, count=1, flags=re.IGNORECASE)
    own = re.findall("[a-z]+", f"{sensor.name} {sensor.title} {_OF_ANY_PRODUCT}".lower())
    if sensor.name.startswith("landsat"):
        own += ("lc", "lt", "le")
    words = set(re.findall("[a-z]{2,}", rest.lower()))
    return bool(words - set(own) or guess_sensor([rest], []))


def guess_sensor(names: Iterable[str], layers: Iterable[str]) -> Sensor | None:
    """Tell the sensor from a product's names or else its layers. None when they do not say."""
    for name in names:
        for sensor, pattern in _NAME_PATTERNS.items():
            if re.search(pattern, name, re.IGNORECASE):
                return SENSORS[sensor]
    plain = {plain_name(layer) for layer in layers}
    for sensor, pattern in _TELLING_LAYERS.items():
        if any(re.fullmatch(pattern, layer) for layer in plain):
            return SENSORS[sensor]
    if {"b8a", "b10"} <= plain:
        return sentinel2.L1C
    return None


def hinted_sensor(layers: Iterable[str]) -> Sensor | None:
    """The sensor that these layers most likely come from, for files whose names do not say."""
    names = " ".join(sorted(map(plain_name, layers)))
    return next((SENSORS[name] for name, hint in _HINTING_LAYERS if re.search(hint, names)), None)


def family_sensor(names: Iterable[str]) -> Sensor | None:
    """The likely sensor of files whose names give only a satellite, such as SENTINEL-2_MSI."""
    found = (
        SENSORS[sensor]
        for name in names
        for sensor, pattern in _FAMILY_PATTERNS.items()
        if re.search(pattern, name.replace("_", " "), re.IGNORECASE)
    )
    return next(found, None)


def platform_in(name: str) -> str:
    """The satellite that a product's name or a STAC ``platform`` gives, or ""."""
    for pattern, platform in (
        (r"HLS[._]?([LS]30)", "hls-{}"),
        (r"(?:(?<![A-Z0-9])S2|sentinel.?2)([A-D])(?![A-Z])", "sentinel-2{}"),
        (r"(?:(?<![A-Z0-9])L[CTEO]0?|(?<![A-Z0-9])L0|landsat.?0?)([4-9])(?!\d)", "landsat-{}"),
        (r"(?:(?<![A-Z0-9])L[CTEO](?=\d{14}[A-Z]{3})|_LND0|ga_ls)([4-9])", "landsat-{}"),
        (r"(?:_SEN2|ga_s2|(?<![A-Z0-9])S2(?=.[12][AC]_))([A-D])", "sentinel-2{}"),
        (r"(?<![A-Z])MOD\d\d()|^terra$", "terra"),
        (r"(?<![A-Z])MYD\d\d()|^aqua$", "aqua"),
        (r"(?<![A-Z])VNP\d\d()", "suomi-npp"),
        (r"(?<![A-Z])VJ1\d\d()", "noaa-20"),
        (r"(?<![A-Z])VJ2\d\d()", "noaa-21"),
    ):
        if match := re.search(pattern, name, re.IGNORECASE):
            return platform.format((match[1] or "").lower())
    return ""
