"""Plain GeoTIFFs, one a date or one a band, known only by their names and headers."""

import re
import time as clock
from dataclasses import dataclass
from datetime import datetime
from pathlib import Path
from typing import Any

from cloudfree.dates import AmbiguousDateError, find_time
from cloudfree.errors import InputError, ReadError
from cloudfree.rasters import Header, read_header
from cloudfree.remote.http import back_off
from cloudfree.scene import Asset, Scene, Skipped
from cloudfree.sensors import GENERIC, SENSORS, Sensor, guess_sensor, platform_in
from cloudfree.sources.base import Listing, Query, local_version
from cloudfree.sources.calibration import file_calibration

_DATE_TAGS = ("SENSING_TIME", "ACQUISITION_DATE", "DATE_ACQUIRED", "PRODUCT_START_TIME")
_CLOUD_TAGS = ("CLOUDY_PIXEL_PERCENTAGE", "CLOUD_COVER", "CLOUD_COVERAGE")
_PIXEL_SIZE = re.compile(r"\d+k?m", re.IGNORECASE)
_ATTEMPTS = 3


@dataclass(frozen=True)
class _File:
    path: Path
    #: The path from the source's folder down, without the suffix.
    name: str
    asset: Asset
    header: Header
    time: datetime

    @property
    def words(self) -> list[str]:
        return [word for word in re.split(r"[._\-\s]+", self.path.stem) if word]

    def phrases(self) -> list[tuple[int, int]]:
        """Every run of words in the name, the longest and then the last first."""
        count = len(self.words)
        runs = [(a, b) for a in range(count) for b in range(a + 1, min(a + 6, count) + 1)]
        return sorted(runs, key=lambda run: (run[0] - run[1], -run[0]))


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
        if len(file.header.names) > 1 or (file.path.parent, file.time) not in days:
            listing.add(Skipped(id=file.name, reason=_unnamed_bands(file, sensors[file.name])))
    for (name, sensor_name, _), group in groups.items():
        try:
            listing.add(_scene(name, SENSORS[sensor_name], group, query))
        except ReadError as error:
            listing.add(Skipped(id=name, reason=str(error)))
    return listing


def _open_all(paths: list[Path], root: Path, query: Query, listing: Listing) -> list[_File]:
    files, undated = [], []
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
            if time := _time(path, root, header, query):
                files.append(_File(path, names[path], asset, header, time))
            else:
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
        day = _time(path, root, None, query)
        if day is None or query.job.covers(day.date()):
            listing.add(Skipped(id=names[path], reason=reason))
    return sorted(files, key=lambda file: file.name)


def _time(path: Path, root: Path, header: Header | None, query: Query) -> datetime | None:
    tags = {key.upper(): value for key, value in header.tags.items()} if header else {}
    folders = path.parent.relative_to(root).parts
    texts = [path.stem, *(tags.get(tag, "") for tag in _DATE_TAGS), *reversed(folders)]
    try:
        for text in (*texts, "/".join(folders), root.name):
            if found := find_time(text, query.job.date_order):
                return found
    except AmbiguousDateError as error:
        raise InputError(f"{path}: {error}. Give --date-order dmy or --date-order mdy.") from None
    return None


def _sensors(files: list[_File], root: Path, query: Query) -> dict[str, Sensor]:
    """Each file's sensor: the user's word, else its name, its layers or its folders."""
    if query.sensor:
        # A file that names another product is kept apart, to be filtered out.
        own = {file.name: guess_sensor([file.path.stem], []) for file in files}
        mixed = query.sensor in own.values()
        return {name: found if mixed and found else query.sensor for name, found in own.items()}
    layers = set(query.job.band_order)
    for file in files:
        layers.update(file.header.names)
        if len(file.header.names) == 1:
            layers.update("".join(file.words[a:b]) for a, b in file.phrases())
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
    platform, order, names = platform_in(file.name), query.job.band_order, file.header.names
    if len(names) == 1:
        for start, stop in file.phrases():
            if layer := sensor.layer("".join(file.words[start:stop]), platform):
                rest = file.words[:start] + file.words[stop:]
                stem = "_".join(word for word in rest if not _PIXEL_SIZE.fullmatch(word))
                return Path(file.name).parent.joinpath(stem).as_posix(), {layer: 1}
    if order:
        if len(order) != len(names):
            if len(names) == 1:
                return file.name, {}
            raise InputError(
                f"--band-order names {len(order)} bands, but {file.path} has {len(names)}. "
                "Name every band, with - for one to leave out."
            )
        for name in order:
            if name != "-" and not sensor.layer(name, platform):
                raise InputError(f"--band-order: {_not_a_band(name, sensor)}")
    layers: dict[str, int] = {}
    for index, name in enumerate(order or names, start=1):
        if layer := sensor.layer(name, platform):
            if layer in layers:
                raise InputError(f"{file.path} has two bands named {layer}. Give --band-order.")
            layers[layer] = index
    return file.name, layers


def _not_a_band(name: str, sensor: Sensor) -> str:
    common = ", ".join(band.name for band in sensor.bands)
    if sensor is GENERIC:
        return (
            f"{name!r} means different bands on different sensors. Give --sensor, or use {common}."
        )
    return f"{name!r} is not a band of {sensor.name} that can be told here. Use {common}."


def _unnamed_bands(file: _File, sensor: Sensor) -> str:
    names = [name for name in file.header.names if name]
    if sensor is GENERIC and re.search(r"B\d", " ".join([*names, file.path.stem]), re.IGNORECASE):
        return (
            f"{file.path.name} numbers its bands, and the numbers differ between sensors. "
            f"Give --sensor: one of {', '.join(SENSORS)}."
        )
    return (
        f"{file.path.name} does not say which its {len(file.header.names)} band(s) are"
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
    if len({each.path for each, _ in group.values()}) == 1:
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
