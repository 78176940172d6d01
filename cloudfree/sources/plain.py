"""Scenes made of plain files, one a date or one a band, known only by their names and headers."""

import re
from collections import defaultdict
from collections.abc import Iterable, Iterator, Sequence
from dataclasses import dataclass
from datetime import datetime
from pathlib import Path
from typing import NamedTuple

from cloudfree.errors import InputError
from cloudfree.geo.crs import nominal_metres
from cloudfree.io.dates import find_time
from cloudfree.io.store import Store
from cloudfree.rasters import opening
from cloudfree.rasters.base import OWN_TAG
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
from cloudfree.sensors.scene import Asset, Scene, Skipped
from cloudfree.sources import naming
from cloudfree.sources.base import Listing, Query
from cloudfree.sources.plain_files import NO_DATE, Entry, PlainFile, open_entries
from cloudfree.sources.sidecars import baseline_of, cloud_cover, file_tags, sun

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

#: A group of a cube that holds one of its pixel sizes.
_LEVEL = re.compile(r"/r\d+m(?=/|$)")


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


def _holds_codes(sensor: Sensor, layer: str) -> bool:
    return layer == naming.UNNAMED_CODES or bool(sensor.quality_layer(layer))


@dataclass
class _Draft:
    """A scene that is being put together from files."""

    name: str
    sensor: Sensor
    platform: str
    layers: dict[str, tuple[PlainFile, int]]
    notes: tuple[str, ...]

    @property
    def file(self) -> PlainFile:
        return next(iter(self.layers.values()))[0]

    @property
    def has_bands_alone(self) -> bool:
        return not any(_holds_codes(self.sensor, layer) for layer in self.layers)

    def lies_on(self, other: "_Draft") -> bool:
        one, two = self.file.header.extent, other.file.header.extent
        if not (one and two and one.crs == two.crs):
            return False
        return max(abs(a - b) for a, b in zip(one.bounds, two.bounds, strict=True)) < max(
            *one.pixel, *two.pixel
        )


def plain_scenes(entries: Sequence[Entry], root: Path, query: Query, alone: bool) -> Listing:
    """Make scenes of the rasters under ``root``, which are ``alone`` if it has no other product."""
    sides = [each.named(None) for each in entries]
    wanted = [
        each for each, named in zip(entries, sides, strict=True) if not (named and named.is_side)
    ]
    opened = open_entries(wanted, root, query)
    listing = Listing(skipped=opened.faulty)
    files = best_kinds(_not_ours(opened.files, query, alone, listing), query.sensor)
    drafts, unnamed = _gathered(files, origins(files, root, query), query)
    drafts = _joined(_without_stray_codes(drafts))
    undated = [entry for entry, header in opened.undated if OWN_TAG not in header.tags]
    if alone and not drafts:
        if unnamed:
            raise InputError(_why_unnamed(*unnamed[0], len({file.time for file, _ in unnamed})))
        if opened.undated and not opened.faulty:
            raise InputError(f"{(undated or opened.undated[0])[0].path} {NO_DATE}.")
        if (named := next(filter(None, sides), None)) and not listing.skipped:
            title, advice = named.producer.title, named.producer.advice
            raise InputError(f"{named.name} is from {title}, but holds no reflectance. {advice}.")
    used = {file.entry.asset.href for draft in drafts for file, _ in draft.layers.values()}
    listing.skipped += [
        Skipped(id=entry.name(root), reason=f"it {NO_DATE}", faulty=False)
        for entry in undated
        if not (entry.in_cube and entry.asset.href in used)
    ]
    listing.skipped += _left_out(unnamed, drafts, query)
    listing.scenes += (_scene(each, query.store) for each in drafts)
    return listing


def _not_ours(
    files: list[PlainFile], query: Query, alone: bool, listing: Listing
) -> list[PlainFile]:
    """Leave out what cloudfree wrote, unless the source is nothing else than earlier composites."""
    theirs = [file for file in files if not file.is_ours]
    images = [file for file in files if file.is_ours and "RULE" in file.header.tags]
    images = [file for file in images if not re.search(r"_error(/r\d+_c\d+)?$", file.name)]
    images = [file for file in images if not file.path.is_relative_to(query.out)]
    if alone and not theirs:
        return images
    reason = "it is a composite that cloudfree made, and no scene"
    listing.skipped += [
        Skipped(id=name, reason=reason, faulty=False)
        for name, path in {file.name: file.path for file in images}.items()
        if not any((folder / "summary.json").is_file() for folder in path.parents[:2])
    ]
    return theirs


def _gathered(
    files: Sequence[PlainFile], found: Sequence[Origin], query: Query
) -> tuple[list[_Draft], list[tuple[PlainFile, Origin]]]:
    """The drafts that the files make, and the files that may be scenes but name no known layer."""
    drafts: dict[tuple[str, str, datetime], _Draft] = {}
    unnamed = []
    made = [_drafts(file, origin, query) for file, origin in zip(files, found, strict=True)]
    depths = [
        file.header.own_dtype.itemsize * (bool(own) and all(each.has_bands_alone for each in own))
        for file, own in zip(files, made, strict=True)
    ]
    deep = {(f.time, f.path.parent) for f, depth in zip(files, depths, strict=True) if depth > 1}
    for file, origin, own, depth in zip(files, found, made, depths, strict=True):
        # Beside deeper files, an 8-bit one with a band's name is a picture or a mask of that band.
        if depth == 1 and (file.time, file.path.parent) in deep:
            continue
        if not own and not (len(file.bands) == 1 and file.named and file.named.holds_one_thing):
            unnamed.append((file, origin))
        for new in own:
            draft = drafts.setdefault((new.name, new.sensor.name, file.time), new)
            for layer, band in new.layers.items():
                if (
                    layer not in draft.layers
                    or file.header.shape > draft.layers[layer][0].header.shape
                ):
                    draft.layers[layer] = band
    return list(drafts.values()), unnamed


def _why_unnamed(file: PlainFile, origin: Origin, dates: int = 1) -> str:
    found = f"{dates} scenes were found, but " if dates > 1 else ""
    return found + naming.unnamed(file.entry.asset.name, file.bands, origin.sensor, origin.platform)


def _left_out(
    unnamed: Sequence[tuple[PlainFile, Origin]], drafts: Sequence[_Draft], query: Query
) -> Iterator[Skipped]:
    """Those worth a word. A lone band or a picture beside a scene is one of its side products."""
    days = {(file.path.parent, file.time) for draft in drafts for file, _ in draft.layers.values()}
    times = {time for _, time in days}
    said = {file.entry.asset.href for draft in drafts for file, _ in draft.layers.values()}
    for file, origin in unnamed:
        beside = (file.path.parent, file.time) in days
        further = (beside and (len(file.bands) == 1 or file.is_picture)) or (
            file.named
            and (len(file.bands) == 1 or (file.named.holds_one_thing and file.time in times))
        )
        again = file.entry.in_cube and file.entry.asset.href in said
        if query.covers(file.time.date()) and not further and not again:
            said.add(file.entry.asset.href)
            yield Skipped(id=file.name, reason=_why_unnamed(file, origin), faulty=False)


def _layers(
    file: PlainFile, sensor: Sensor, platforms: dict[int, str], order: Sequence[str]
) -> tuple[dict[int, str], str]:
    """By band number, the file's layers; and what its name shares with its scene's other files."""
    stem, count, platform = file.entry.stem, len(file.bands), next(iter(platforms.values()))
    if file.entry.in_cube:
        own = naming.band_layers("", file.bands, sensor, platforms, order if count > 1 else ())
        return own, ""
    named = file.named
    listed = named.layers(len(file.header.names)) if named else None
    if named and listed and (named.holds_one_thing or not 1 < count == len(order)):
        found = {index: sensor.layer(listed[index - 1], platform) for index in file.bands}
        return {index: layer for index, layer in found.items() if layer}, named.scene
    if 1 < count != len(order) and (file.is_picture or (named and named.holds_one_thing)):
        order = ()  # it is meant for the scenes beside this file
    layers = naming.band_layers(file.path.name, file.bands, sensor, platforms, order)
    return layers, naming.without_layer(stem, sensor, platform) if count == 1 else stem


def _drafts(file: PlainFile, origin: Origin, query: Query) -> list[_Draft]:
    """The scenes that a file's bands of one date are part of. A stack may hold several tiles."""
    day = f" {file.time.date()}" if len(file.bands) < len(file.header.names) else ""
    platforms = {index: platform_in(name) or origin.platform for index, name in file.bands.items()}
    layers, stem = _layers(file, origin.sensor, platforms, query.band_order)
    name = Path(file.name).parent.joinpath(stem).as_posix().strip(".")
    name = _LEVEL.sub("", name) if file.entry.in_cube else name
    assumed = (
        f"Nothing in it names its product, so it is taken for {origin.sensor.title}. If it is "
        "not, give --sensor."
    )
    notes = (assumed,) if origin.assumed else ()
    drafts: list[_Draft] = []
    for index, layer in layers.items():
        dated = file.entry.in_cube or find_time(file.bands[index], "dmy")
        if drafts and layer in drafts[-1].layers and not dated:
            if _holds_codes(origin.sensor, layer):
                continue
            raise InputError(f"{file.path} has two bands named {layer}. Give --band-order.")
        if not drafts or layer in drafts[-1].layers:
            own = f"{name}{day}{f' ({len(drafts) + 1})' if drafts else ''}".strip()
            drafts.append(
                _Draft(own or file.path.parent.name, origin.sensor, platforms[index], {}, notes)
            )
        drafts[-1].layers[layer] = (file, index)
    return drafts


def _without_stray_codes(drafts: list[_Draft]) -> list[_Draft]:
    """SCENE_QA.tif may be a scene's quality layer, but SCENE_QA_AEROSOL.tif is something else."""
    named = {Path(each.name).name for each in drafts if set(each.layers) != {naming.UNNAMED_CODES}}
    return [each for each in drafts if Path(each.name).name in named]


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


def _asset(file: PlainFile, index: int, layer: str) -> Asset:
    header, count = file.header, len(file.header.names)
    is_packed = not file.is_ours and any(opening.is_packed(header, n) for n in file.bands)
    own = {"index": index, "packed": is_packed}
    if layer == "udm2" and count > 1 and index == 1:
        return file.entry.asset.model_copy(update=own | {"format": "udm2"})
    if file.named and file.named.producer.data_mask and count == 2:
        return file.entry.asset.model_copy(update=own | {"format": "with-mask"})
    return file.entry.asset.model_copy(update=own)


def _scene(draft: _Draft, store: Store) -> Scene:
    file, tags = draft.file, file_tags(draft.file.entry.asset, draft.file.header, store)
    whole_file = (
        len({each.path for each, _ in draft.layers.values()}) == 1 == len(file.header.names)
    )
    assets = {layer: _asset(own, index, layer) for layer, (own, index) in draft.layers.items()}
    notes = list(draft.notes)
    for band, other in draft.sensor.substitutes:
        if band not in assets and other in assets:
            assets[band] = assets[other]
            notes.append(f"It has no {band}, so its {other} band is used for that.")
    baseline = baseline_of(file.header, next(iter(file.bands)), tags)
    return Scene(
        id=file.name if whole_file else draft.name,
        sensor=draft.sensor.name,
        time=file.time,
        platform=draft.platform,
        assets=assets,
        cloud_cover=cloud_cover(tags),
        sun=sun(tags),
        processing=baseline or " ".join(re.findall(r"_N\d{4}_|\d{8}_02_T[12]", file.name)),
        notes=tuple(notes),
    )
