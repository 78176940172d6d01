"""Plain GeoTIFFs, one a date or one a band, known only by their names and headers."""

import re
import time as clock
from collections.abc import Iterator, Sequence
from dataclasses import dataclass
from datetime import datetime
from pathlib import Path
from typing import Any

from cloudfree.dates import find_time
from cloudfree.errors import InputError, ReadError
from cloudfree.rasters import Header, read_header
from cloudfree.remote.http import back_off
from cloudfree.scene import Asset, Scene, Skipped
from cloudfree.sensors import GENERIC, SENSORS, Sensor, guess_sensor, platform_in
from cloudfree.sources.base import Listing, Query, local_version
from cloudfree.sources.calibration import file_calibration
from cloudfree.sources.dating import band_times, file_time

_CLOUD_TAGS = ("CLOUDY_PIXEL_PERCENTAGE", "CLOUD_COVER", "CLOUD_COVERAGE")
_PIXEL_SIZE = re.compile(r"\d+k?m", re.IGNORECASE)
_ATTEMPTS = 3


@dataclass(frozen=True)
class _File:
    """The bands of one date in a file."""

    path: Path
    #: The path from the source's folder down, without the suffix.
    name: str
    asset: Asset
    header: Header
    time: datetime
    #: The description of each band, by its number.
    bands: dict[int, str]

    @property
    def is_stack(self) -> bool:
        return len(self.bands) < len(self.header.names)


def _phrases(text: str) -> Iterator[tuple[str, list[str]]]:
    """Every run of words in a name, the longest and then the last first, with the other words."""
    words = [word for word in re.split(r"[._\-\s]+", text) if word]
    for length in range(min(len(words), 6), 0, -1):
        for start in range(len(words) - length, -1, -1):
            yield "".join(words[start : start + length]), words[:start] + words[start + length :]


def geotiff_scenes(paths: list[Path], root: Path, query: Query) -> Listing:
    """Make scenes of the files under ``root``."""
    listing = Listing()
    opened = _open_all(paths, root, query, listing)
    if not opened:
        return listing
    groups: dict[tuple[str, str, datetime], dict[str, tuple[_File, int]]] = {}
    sensors = _sensors(opened, root, query)
    unnamed = []
    for file in opened:
        sensor = sensors[file.name]
        scene_name, layers = _layers(file, sensor, query)
        if not layers:
            unnamed.append(file)
            continue
        group = groups.setdefault((scene_name, sensor.name, file.time), {})
        for layer, index in layers.items():
            if layer not in group or file.header.shape > group[layer][0].header.shape:
                group[layer] = (file, index)
    if not groups:
        raise InputError(_unnamed_bands(unnamed[0], sensors[unnamed[0].name]))
    # A lone band beside a scene's others is one of the product's further layers.
    days = {
        (files[0].path.parent, files[0].time)
        for group in groups.values()
        for files in group.values()
    }
    for file in unnamed:
        if len(file.bands) > 1 or (file.path.parent, file.time) not in days:
            listing.add(Skipped(id=file.name, reason=_unnamed_bands(file, sensors[file.name])))
    for (name, sensor_name, _), group in groups.items():
        try:
            listing.add(_scene(name, SENSORS[sensor_name], group, query))
        except ReadError as error:
            listing.add(Skipped(id=name, reason=str(error)))
    return listing


def _open_all(paths: list[Path], root: Path, query: Query, listing: Listing) -> list[_File]:
    files: list[_File] = []
    undated: list[Path] = []
    names = {path: path.relative_to(root).with_suffix("").as_posix() for path in paths}
    for attempt in range(_ATTEMPTS):
        faults = {}
        for path in paths:
            asset = Asset(href=str(path), version=local_version(path))
            try:
                header = read_header(asset, query.store)
            except ReadError as error:
                faults[path] = str(error)
                continue
            times: Sequence[datetime | None] = band_times(path, header, query.job) or [
                file_time(path, root, header, query.job)
            ] * len(header.names)
            for time in filter(None, dict.fromkeys(times)):
                bands = {n: name for n, name in enumerate(header.names, 1) if times[n - 1] == time}
                files.append(_File(path, names[path], asset, header, time, bands))
            if times[0] is None:
                undated.append(path)
        if not (paths := list(faults)):
            break
        clock.sleep(back_off(attempt) * (attempt < _ATTEMPTS - 1))
    advice = "Put one such as 2024-06-30 in the file's or its folder's name"
    if undated and not files and not faults:
        raise InputError(f"{undated[0]} has no date. {advice}.")
    for path in undated:
        listing.add(Skipped(id=names[path], reason=f"it has no date. {advice}"))
    for path, reason in faults.items():
        day = file_time(path, root, None, query.job)
        if day is None or query.job.covers(day.date()):
            listing.add(Skipped(id=names[path], reason=reason))
    return sorted(files, key=lambda file: file.name)


def _sensors(files: list[_File], root: Path, query: Query) -> dict[str, Sensor]:
    """Each file's sensor: the user's word, else its name, its layers or its folders."""
    if query.sensor:
        # A file that names another product is kept apart, to be filtered out.
        own = {file.name: guess_sensor([file.path.stem], []) for file in files}
        mixed = query.sensor in own.values()
        return {name: found if mixed and found else query.sensor for name, found in own.items()}
    layers = set(query.job.band_order)
    for file in files:
        texts = [*file.bands.values(), *([file.path.stem] if len(file.bands) == 1 else [])]
        layers.update(phrase for text in texts for phrase, _ in _phrases(text))
    shared = guess_sensor([], layers)
    return {
        file.name: guess_sensor([file.path.stem], [])
        or shared
        or guess_sensor([*reversed(file.name.split("/")), root.name], [])
        or GENERIC
        for file in files
    }


def _layers(file: _File, sensor: Sensor, query: Query) -> tuple[str, dict[str, int]]:
    """The name of the scene that a file is part of, and the band number of each of its layers."""
    platform, order = platform_in(file.name), query.job.band_order
    day = f" {file.time.date()}" * file.is_stack
    if len(file.bands) == 1:
        for phrase, rest in _phrases(file.path.stem):
            if layer := sensor.layer(phrase, platform):
                stem = "_".join(word for word in rest if not _PIXEL_SIZE.fullmatch(word))
                name = Path(file.name).parent.joinpath(stem).as_posix().strip(".") + day
                return name.strip() or file.path.parent.name, {layer: next(iter(file.bands))}
    if order:
        if len(order) != len(file.bands):
            if len(file.bands) == 1:
                return file.name, {}
            raise InputError(
                f"--band-order names {len(order)} bands, but {file.path} has {len(file.bands)}. "
                "Name every band, with - for one to leave out."
            )
        for name in order:
            if name != "-" and not sensor.layer(name, platform):
                raise InputError(f"--band-order: {_not_a_band(name, sensor)}")
    layers: dict[str, int] = {}
    for index, name in zip(file.bands, order or file.bands.values(), strict=True):
        # In a stack, a description has the date beside the band's name.
        spellings = (phrase for phrase, _ in _phrases(name)) if find_time(name, "dmy") else [name]
        if layer := next(filter(None, (sensor.layer(each, platform) for each in spellings)), None):
            if layer in layers:
                raise InputError(f"{file.path} has two bands named {layer}. Give --band-order.")
            layers[layer] = index
    return file.name + day, layers


def _not_a_band(name: str, sensor: Sensor) -> str:
    common = ", ".join(band.name for band in sensor.bands)
    if sensor is GENERIC:
        return (
            f"{name!r} means different bands on different sensors. Give --sensor, or use {common}."
        )
    return f"{name!r} is not a band of {sensor.name} that can be told here. Use {common}."


def _unnamed_bands(file: _File, sensor: Sensor) -> str:
    names = list(filter(None, file.bands.values()))
    if sensor is GENERIC and re.search(r"B\d", " ".join([*names, file.path.stem]), re.IGNORECASE):
        return (
            f"{file.path.name} numbers its bands, and the numbers differ between sensors. "
            f"Give --sensor: one of {', '.join(SENSORS)}."
        )
    return (
        f"{file.path.name} does not say which its {len(file.bands)} band(s) are"
        f"{f' (it calls them {names})' if names else ''}. "
        "Give --band-order, such as --band-order blue,green,red,nir."
    )


def _scene(name: str, sensor: Sensor, group: dict[str, tuple[_File, int]], query: Query) -> Scene:
    assets, notes = {}, set()
    for layer, (file, index) in group.items():
        asset = file.asset.model_copy(update={"index": index})
        if not sensor.quality_layer(layer):
            asset, note = file_calibration(asset, file.header, sensor, layer, query)
            notes.add(note)
        assets[layer] = asset
    tags = {key.upper(): value for key, value in file.header.tags.items()} | _landsat_mtl(file.path)
    if len({each.path for each, _ in group.values()}) == 1 and not file.is_stack:
        name = file.name
    return Scene(
        id=name,
        sensor=sensor.name,
        time=file.time,
        platform=platform_in(file.name),
        assets=assets,
        cloud_cover=_number(tags, *_CLOUD_TAGS),
        sun=_sun(tags),
        processing=" ".join(re.findall(r"_N\d{4}_|\d{8}_02_T[12]", file.name)),
        plain=True,
        notes=tuple(filter(None, notes)),
    )


def _landsat_mtl(path: Path) -> dict[str, str]:
    product = re.match(r"L[CTE]0\d_L\w{3}_\d{6}_\d{8}_\d{8}_\d\d_\w\w", path.name)
    if not product or not (mtl := path.with_name(f"{product[0]}_MTL.txt")).is_file():
        return {}
    return dict(re.findall(r"(\w+) = (.*)", mtl.read_text(errors="replace")))


def _number(tags: dict[str, Any], *keys: str) -> float | None:
    values = (str(tags.get(key, "")).strip() for key in keys)
    return next((float(value) for value in values if re.fullmatch(r"-?\d+\.?\d*", value)), None)


def _sun(tags: dict[str, str]) -> tuple[float, float] | None:
    azimuth = _number(tags, "SUN_AZIMUTH", "MEAN_SOLAR_AZIMUTH_ANGLE", "MEAN_SUN_AZIMUTH_ANGLE")
    zenith = _number(tags, "MEAN_SOLAR_ZENITH_ANGLE", "MEAN_SUN_ZENITH_ANGLE")
    elevation = _number(tags, "SUN_ELEVATION") if zenith is None else 90 - zenith
    return None if azimuth is None or elevation is None else (azimuth, elevation)
