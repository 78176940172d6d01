"""Plain GeoTIFFs, one a date or one a band, known only by their names and headers."""

import re
import time as clock
from collections import defaultdict
from collections.abc import Sequence
from dataclasses import dataclass
from datetime import date, datetime
from pathlib import Path

from cloudfree.errors import InputError, ReadError
from cloudfree.rasters import Header, read_header
from cloudfree.remote.http import back_off
from cloudfree.sensors import GENERIC, Sensor, guess_sensor, platform_in
from cloudfree.sensors.scene import Asset, Scene, Skipped
from cloudfree.sources import naming
from cloudfree.sources.base import Listing, Query, local_version
from cloudfree.sources.dating import band_times, folder_time, own_time
from cloudfree.sources.sidecars import cloud_cover, file_tags, sun
from cloudfree.text.dates import find_time

_ATTEMPTS = 3
# Earth Engine's QA60 is all zeros for these days.
_EMPTY_QA60 = (date(2022, 1, 25), date(2024, 2, 28))


@dataclass(frozen=True)
class _File:
    """The bands of one date in a file."""

    path: Path
    #: The path from the source's folder down, without the suffix.
    name: str
    asset: Asset
    header: Header
    time: datetime
    dated_by_folder: bool
    #: The description of each band, by its number.
    bands: dict[int, str]


@dataclass
class _Draft:
    """A scene that is being put together from files."""

    name: str
    sensor: Sensor
    platform: str
    layers: dict[str, tuple[_File, int]]

    @property
    def file(self) -> _File:
        return next(iter(self.layers.values()))[0]

    def lies_on(self, other: "_Draft") -> bool:
        one, two = self.file.header.extent, other.file.header.extent
        if not (one and two and one.crs == two.crs):
            return False
        return max(abs(a - b) for a, b in zip(one.bounds, two.bounds, strict=True)) < max(
            *one.pixel, *two.pixel
        )


def geotiff_scenes(paths: list[Path], root: Path, query: Query) -> Listing:
    """Make scenes of the files under ``root``."""
    listing = Listing()
    opened = _open_all(paths, root, query, listing)
    sensors = _sensors(opened, root, query)
    drafts: dict[tuple[str, str, datetime], _Draft] = {}
    unnamed = []
    for file in opened:
        found = _drafts(file, sensors[file.name], query)
        unnamed += [] if found else [file]
        for new in found:
            draft = drafts.setdefault((new.name, new.sensor.name, file.time), new)
            for layer, own in new.layers.items():
                if (
                    layer not in draft.layers
                    or file.header.shape > draft.layers[layer][0].header.shape
                ):
                    draft.layers[layer] = own
    if unnamed and not drafts:
        raise InputError(
            naming.unnamed(unnamed[0].path, unnamed[0].bands, sensors[unnamed[0].name])
        )
    # A lone band beside a scene's others is one of the product's further layers.
    days = {
        (file.path.parent, file.time)
        for draft in drafts.values()
        for file, _ in draft.layers.values()
    }
    for file in unnamed:
        if query.covers(file.time.date()) and (
            len(file.bands) > 1 or (file.path.parent, file.time) not in days
        ):
            reason = naming.unnamed(file.path, file.bands, sensors[file.name])
            listing.add(Skipped(id=file.name, reason=reason, faulty=False))
    listing.scenes += map(_scene, _joined(list(drafts.values())))
    return listing


def _open_all(paths: list[Path], root: Path, query: Query, listing: Listing) -> list[_File]:
    files: list[_File] = []
    undated, order = [], query.date_order
    names = {path: path.relative_to(root).with_suffix("").as_posix() for path in paths}
    for attempt in range(_ATTEMPTS):
        faults = {}
        for path in paths:
            asset = Asset(href=str(path), version=local_version(path), plain=True)
            try:
                header = read_header(asset, query.store)
            except ReadError as error:
                faults[path] = str(error)
                continue
            own: Sequence[datetime | None] = band_times(path, header, order) or [
                own_time(path, header, order)
            ] * len(header.names)
            times = [time or folder_time(path, root, order) for time in own]
            for time in filter(None, dict.fromkeys(times)):
                bands = {n: name for n, name in enumerate(header.names, 1) if times[n - 1] == time}
                files.append(_File(path, names[path], asset, header, time, own[0] is None, bands))
            if times[0] is None:
                undated.append(path)
        if not (paths := list(faults)):
            break
        clock.sleep(back_off(attempt) * (attempt < _ATTEMPTS - 1))
    advice = "Put one such as 2024-06-30 in the file's or its folder's name"
    if undated and not files and not faults:
        raise InputError(f"{undated[0]} has no date. {advice}.")
    for path in undated:
        listing.add(Skipped(id=names[path], reason=f"it has no date. {advice}", faulty=False))
    for path, reason in faults.items():
        day = own_time(path, None, order) or folder_time(path, root, order)
        if day is None or query.covers(day.date()):
            listing.add(Skipped(id=names[path], reason=reason))
    return sorted(files, key=lambda file: file.name)


def _sensors(files: list[_File], root: Path, query: Query) -> dict[str, Sensor]:
    """Each file's sensor: the user's word, else its name, its layers or its folders."""
    own = {file.name: guess_sensor([file.path.stem], []) for file in files}
    if query.sensor:
        # A file that names another product is kept apart, to be filtered out.
        mixed = query.sensor in own.values()
        return {name: found if mixed and found else query.sensor for name, found in own.items()}
    layers = set(query.band_order)
    for file in files:
        texts = [*file.bands.values(), *([file.path.stem] if len(file.bands) == 1 else [])]
        layers.update(phrase for text in texts for phrase, _ in naming.phrases(text))
    shared = guess_sensor([], layers)
    return {
        file.name: own[file.name]
        or shared
        or guess_sensor([*reversed(file.name.split("/")), root.name], [])
        or GENERIC
        for file in files
    }


def _drafts(file: _File, sensor: Sensor, query: Query) -> list[_Draft]:
    """The scenes that a file's bands of one date are part of. A stack may hold several tiles."""
    day = f" {file.time.date()}" * (len(file.bands) < len(file.header.names))
    usual = platform_in(file.name) or platform_in(query.sensor_name)
    platforms = {index: platform_in(name) or usual for index, name in file.bands.items()}
    layers = naming.band_layers(file.path, file.bands, sensor, platforms, query.band_order)
    name = file.name
    if len(file.bands) == 1 and layers:
        stem = naming.without_layer(file.path.stem, sensor, usual)
        name = Path(file.name).parent.joinpath(stem).as_posix().strip(".")
    drafts: list[_Draft] = []
    for index, layer in layers.items():
        if not drafts or layer in drafts[-1].layers:
            if drafts and not find_time(file.bands[index], "dmy"):
                raise InputError(f"{file.path} has two bands named {layer}. Give --band-order.")
            own = f"{name}{day}{f' ({len(drafts) + 1})' * bool(drafts)}".strip()
            drafts.append(_Draft(own or file.path.parent.name, sensor, platforms[index], {}))
        drafts[-1].layers[layer] = (file, index)
    return drafts


def _joined(drafts: list[_Draft]) -> list[_Draft]:
    """Join the drafts of one time and place whose layers differ, as with one folder a band."""
    by_time: dict[tuple[str, datetime], list[_Draft]] = defaultdict(list)
    for draft in drafts:
        earlier = by_time[draft.sensor.name, draft.file.time]
        beside = [
            each
            for each in earlier
            if each.lies_on(draft) and each.platform in (draft.platform, "")
        ]
        partner = next(
            (each for each in beside if not each.layers.keys() >= draft.layers.keys()), None
        )
        if partner and (
            not partner.layers.keys() & draft.layers.keys()
            or partner.file.header.shape != draft.file.header.shape
        ):
            finer, coarser = sorted(
                (partner, draft), key=lambda each: each.file.header.shape, reverse=True
            )
            partner.layers = finer.layers | coarser.layers | finer.layers
        elif (
            beside
            and draft.file.dated_by_folder
            and beside[0].file.header.shape == draft.file.header.shape
        ):
            raise InputError(
                f"{beside[0].file.path.name} and {draft.file.path.name} show the same place, and "
                f"their only date is their folder's, {draft.file.time.date()}. Put each one's day "
                "in its name."
            )
        else:
            earlier.append(draft)
    return [draft for group in by_time.values() for draft in group]


def _scene(draft: _Draft) -> Scene:
    file, tags = draft.file, file_tags(draft.file.path, draft.file.header)
    whole_file = (
        len({each.path for each, _ in draft.layers.values()}) == 1 == len(file.header.names)
    )
    notes = []
    if "qa60" in draft.layers and _EMPTY_QA60[0] <= file.time.date() <= _EMPTY_QA60[1]:
        notes.append(
            f"If it came from Earth Engine, its QA60 is empty, as all are from {_EMPTY_QA60[0]} to "
            f"{_EMPTY_QA60[1]}."
        )
    return Scene(
        id=file.name if whole_file else draft.name,
        sensor=draft.sensor.name,
        time=file.time,
        platform=draft.platform,
        assets={
            layer: own.asset.model_copy(update={"index": index})
            for layer, (own, index) in draft.layers.items()
        },
        cloud_cover=cloud_cover(tags),
        sun=sun(tags),
        processing=" ".join(re.findall(r"_N\d{4}_|\d{8}_02_T[12]", file.name)),
        notes=tuple(notes),
    )
