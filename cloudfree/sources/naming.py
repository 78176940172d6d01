"""Which layer each band of a plain file is."""

import re
from collections.abc import Iterator, Mapping, Sequence
from pathlib import Path

from cloudfree.errors import InputError
from cloudfree.io.dates import find_time
from cloudfree.sensors import GENERIC, SENSORS, Sensor

_PIXEL_SIZE = re.compile(r"\d+k?m", re.IGNORECASE)
_COLOURS = ("blue", "green", "red", "state", "coastal")
#: Stands for a quality layer whose name does not say which it is, until its codes have.
UNNAMED_CODES = "unnamed codes"
_VAGUE = re.compile(r"clouds?(mask|prob(ability)?)?|qa|quality|sceneclassification", re.IGNORECASE)


def phrases(text: str) -> Iterator[tuple[str, list[str]]]:
    """Every run of words in a name, the longest and then the last first, with the other words."""
    words = [word for word in re.split(r"[._\-\s]+", text) if word]
    for length in range(min(len(words), 6), 0, -1):
        for start in range(len(words) - length, -1, -1):
            yield "".join(words[start : start + length]), words[:start] + words[start + length :]


def _layer(name: str, sensor: Sensor, platform: str) -> str | None:
    is_vague = _VAGUE.fullmatch(re.sub(r"[\W_]", "", name))
    return UNNAMED_CODES if is_vague else sensor.layer(name, platform)


def _in_name(text: str, sensor: Sensor, platform: str) -> tuple[str, list[str]] | None:
    """The layer's phrase and the other words. In "Blue_Nile_B04", an everyday word gives way."""
    found = [each for each in phrases(text) if _layer(each[0], sensor, platform)]
    return min(
        found,
        key=lambda each: (bool(_VAGUE.fullmatch(each[0])), each[0].lower() in _COLOURS),
        default=None,
    )


def without_layer(stem: str, sensor: Sensor, platform: str) -> str:
    """The part of a one-band file's name that the scene's other files share."""
    found = _in_name(stem, sensor, platform)
    return "_".join(word for word in found[1] if not _PIXEL_SIZE.fullmatch(word)) if found else stem


def _described(description: str, sensor: Sensor, platform: str) -> str | None:
    # In a stack a description has the date too, and GDAL's has the wavelength after a comma.
    dated = find_time(description, "dmy") and _in_name(description, sensor, platform)
    name = dated[0] if dated else description.split(",")[0]
    return _layer(name, sensor, platform) or _layer(re.sub(r"_\d0m$", "", name), sensor, platform)


def band_layers(
    file: str,
    bands: Mapping[int, str],
    sensor: Sensor,
    platforms: Mapping[int, str],
    order: Sequence[str],
) -> dict[int, str]:
    """By band number: from ``--band-order``, else descriptions, else a one-band file's name."""
    if len(bands) == 1:
        ((index, description),) = bands.items()
        named = _in_name(Path(file).stem, sensor, platforms[index])
        layer = _described(description, sensor, platforms[index])
        is_weak = named and (named[0].lower() in _COLOURS or _VAGUE.fullmatch(named[0]))
        if layer in (None, UNNAMED_CODES) and named and (len(order) != 1 or not is_weak):
            layer = _layer(named[0], sensor, platforms[index])
        if layer or len(order) != 1:
            return {index: layer} if layer else {}
    if order and len(order) != len(bands):
        raise InputError(
            f"--band-order names {len(order)} bands, but {file or 'the cube'} has {len(bands)}. "
            "Name every band, with - for one to leave out."
        )
    layers = {}
    for index, name in zip(bands, order or bands.values(), strict=True):
        if layer := _described(name, sensor, platforms[index]):
            layers[index] = layer
        elif order and name != "-":
            hint = "Give --sensor, or use" if sensor is GENERIC or sensor.platform_bands else "Use"
            common = ", ".join(band.name for band in sensor.bands)
            raise InputError(
                f"--band-order: cannot tell which {sensor.name} band {name!r} is. {hint} {common}."
            )
    return layers


def satellites(sensor: Sensor) -> str:
    """The values of ``--sensor`` that settle what the sensor's numbered bands are."""
    if sensor is GENERIC:
        return ", ".join(
            [*(name for name in SENSORS if name != GENERIC.name), "landsat-4 to landsat-9"]
        )
    return "HLSL30, HLSS30" if sensor.name == "hls" else "landsat-4 to landsat-9"


def unnamed(file: str, bands: Mapping[int, str], sensor: Sensor, platform: str) -> str:
    """Why none of a file's bands is known, and which flag mends that."""
    names = list(filter(None, bands.values()))
    numbered = re.search(r"B\d", " ".join([*names, Path(file).stem]), re.IGNORECASE)
    if numbered and (sensor is GENERIC or (sensor.platform_bands and not platform)):
        choices = satellites(sensor)
        return (
            f"{file} numbers its bands, and the numbers differ between satellites. Give "
            f"--sensor: one of {choices}."
        )
    return (
        f"{file} does not say which its {len(bands)} band(s) "
        f"are{f' (it calls them {names})' if names else ''}. "
        "Give --band-order with their names in the file's order, separated by commas, and with - "
        "for one to leave out."
    )
