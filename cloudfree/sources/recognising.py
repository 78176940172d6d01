"""Which sensor and satellite each plain file is from, and which files are not scenes at all."""

import re
from collections import defaultdict
from collections.abc import Iterable, Sequence
from pathlib import Path
from typing import NamedTuple

from cloudfree.geo.crs import nominal_metres
from cloudfree.sensors import (
    GENERIC,
    SENSORS,
    Sensor,
    family_sensor,
    guess_sensor,
    hinted_sensor,
    landsat,
    platform_in,
    sentinel2,
)
from cloudfree.sources import naming
from cloudfree.sources.base import Query
from cloudfree.sources.plain_files import PlainFile

#: Tags and attributes in which a file may name its product.
_NAMING_TAGS = (
    "title",
    "shortname",
    "product_type",
    "product_uri",
    "product_id",
    "spacecraft_name",
)
#: Landsat's pixel, by which its numbered bands are not taken for Sentinel-2's.
_LANDSAT_METRES = 30


class Origin(NamedTuple):
    """``assumed`` is set where the sensor is only the satellite's or the producer's likeliest."""

    sensor: Sensor
    platform: str
    assumed: bool = False


def best_kinds(files: Sequence[PlainFile], wanted: Sensor | None) -> list[PlainFile]:
    """Of a product's kinds of reflectance, such as MAJA's FRE and SRE, keep the preferred one."""

    def standing(file: PlainFile) -> tuple[bool, int] | None:
        if not file.named or file.named.rank is None:
            return None
        return wanted is not None and file.named.sensor is not wanted, file.named.rank

    best: dict[object, tuple[bool, int]] = {}
    for file in files:
        if (own := standing(file)) is not None:
            best[_product(file)] = min(own, best.get(_product(file), own))
    return [file for file in files if standing(file) in (None, best.get(_product(file)))]


def _product(file: PlainFile) -> tuple[object, ...]:
    extent = file.header.extent
    # Rounded, since a product's grids of 10 to 60 m may begin a fraction of a pixel apart.
    corner = extent and (extent.crs, *(round(edge / 500) for edge in extent.bounds[::3]))
    return file.time, platform_in(file.entry.stem), corner


def _words(files: Iterable[PlainFile]) -> set[str]:
    """All that may be a layer's name in these files' descriptions, and in one-band files' names."""
    texts = {text for file in files for text in file.bands.values()}
    texts |= {file.entry.stem for file in files if len(file.bands) == 1}
    return {phrase for text in texts for phrase, _ in naming.phrases(text)}


def _own_sensors(files: Sequence[PlainFile]) -> list[Sensor | None]:
    """What each file's own name says. A layer that all kinds share goes with the bands."""
    of_bands = {
        _product(file): file.named.sensor
        for file in files
        if file.named and file.named.rank is not None
    }
    return [
        (file.named and (of_bands.get(_product(file)) or file.named.sensor))
        or guess_sensor([file.entry.stem], [])
        for file in files
    ]


def _likely(file: PlainFile, names: Sequence[str], words: set[str]) -> Sensor | None:
    """For numbered bands, which need some sensor: by the satellite's name, or else the maker."""
    if not any(re.fullmatch(r"B\d\d?A?", word, re.IGNORECASE) for word in words):
        return None
    if found := family_sensor(names):
        has_cirrus = "b10" in {word.lower() for word in words}  # only Level 1C has that band
        return sentinel2.L1C if found is sentinel2.L2A and has_cirrus else found
    extent = file.header.extent
    coarse = extent and round(nominal_metres(extent.crs, extent.pixel)) == _LANDSAT_METRES
    return SENSORS.get(file.named.producer.likely) if file.named and not coarse else None


def origins(files: Sequence[PlainFile], root: Path, query: Query) -> list[Origin]:
    """Each file's sensor: the user's word, else its name, its layers, its folders or its maker."""
    own, words = _own_sensors(files), _words(files) | set(query.band_order)
    # A file that names another product than --sensor is kept apart, to be filtered out.
    mixed = query.sensor in own
    shared, hinted = guess_sensor([], words), hinted_sensor(words)
    together = defaultdict(list)
    for file in files:
        together[file.path.parent, file.time].append(file)
    words_of = {key: _words(group) for key, group in together.items()}
    found = []
    for file, named in zip(files, own, strict=True):
        tags = {key.lower(): value for key, value in file.header.tags.items()}
        folders = [*reversed(file.name.split("/")), root.name]
        folders += (tags[key] for key in _NAMING_TAGS if key in tags)
        if query.sensor:
            told: Sensor | None = named if mixed and named else query.sensor
        else:
            # Fmask points to HLS, but Landsat's own scenes may have it too.
            is_landsat = shared is landsat.HLS and platform_in(file.name).startswith("landsat")
            told = (
                named
                or (landsat.L2 if is_landsat else shared)
                or guess_sensor(folders, [])
                or hinted
            )
        sensor = told or _likely(file, folders, words) or GENERIC
        platform = (
            (file.named and file.named.platform)
            or platform_in(file.name)
            or platform_in(query.sensor_name)
            or sensor.platform_of(words_of[file.path.parent, file.time])
        )
        found.append(Origin(sensor, platform, assumed=not told and sensor is not GENERIC))
    return found
