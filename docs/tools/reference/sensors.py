"""Each sensor's band names, from the tables that cloudfree reads files by."""

from collections.abc import Iterator

from cloudfree.sensors import SENSORS, Sensor
from cloudfree.sensors.base import Band
from cloudfree.sensors.indices import INDICES
from docs.tools.reference.markup import code, table

_HEAD = """# Sensors and band names

`--bands` takes a band's common name or any of its other names. Letter case, punctuation and
leading zeros do not matter, so `B04`, `b4` and `red` are the same band of Sentinel-2. Each heading
below is a value of `--sensor`."""
#: Titles for the patterns by which a sensor tells its satellites apart.
_PLATFORMS = {
    "landsat-[457]": "Landsat 4, 5 and 7",
    "landsat-[89]": "Landsat 8 and 9",
    "l30": "L30",
    "s30|sentinel-2": "S30",
}


def _row(sensor: Sensor, band: Band) -> list[str]:
    numbered = (
        code(native for native, common in names if common == band.name)
        for _, names in sensor.platform_bands
    )
    return [code([band.name]), *numbered, code(band.aliases)]


def _section(sensor: Sensor) -> Iterator[str]:
    yield f"## {sensor.name}"
    yield f"{sensor.title}. The default `--history` is {sensor.history} days."
    platforms = (f"on {_PLATFORMS.get(pattern, pattern)}" for pattern, _ in sensor.platform_bands)
    # Every sensor can read an index from a file, but only some products come with one.
    bands = (band for band in sensor.bands if band.name not in INDICES or band.aliases)
    yield table(("band", *platforms, "other names"), (_row(sensor, band) for band in bands))
    if sensor.quality:
        layers = (
            code([each.name]) + (f" (also {code(each.aliases)})" if each.aliases else "")
            for each in sensor.quality
        )
        yield f"Quality layers: {'; '.join(layers)}."


def page() -> Iterator[str]:
    """One section a sensor."""
    yield _HEAD
    for sensor in SENSORS.values():
        yield from _section(sensor)
