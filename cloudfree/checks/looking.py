"""Opening a scene's case: its claims, and as much of a sample as those call for.

A first look reads only blocks that the job would read anyway: in the region, at its pixel size, and
not overcast. More is read of a scene that raises a doubt, and of plain local files.
"""

from collections.abc import Collection, Iterable, Sequence
from contextlib import suppress
from dataclasses import dataclass
from itertools import islice

import numpy as np
from shapely.geometry.base import BaseGeometry

from cloudfree.checks import claims, codes, fills, offsets, scales
from cloudfree.checks.case import ENOUGH, VISIBLE, Case, Stated
from cloudfree.checks.sampling import Patch, Sample, Sampler
from cloudfree.errors import InputError, ReadError
from cloudfree.geo.crs import project_region
from cloudfree.rasters import read_header
from cloudfree.rasters.file_windows import true_extent
from cloudfree.sensors import SENSORS
from cloudfree.sensors.classes import CLOUDY, NO_CLASS
from cloudfree.sensors.scene import Asset, Scene
from cloudfree.sensors.units import STEPS
from cloudfree.store import Store, make_key
from cloudfree.text.locations import is_url

_VERSION = 2
#: How many patches a first look and a closer one may take. An empty scene is searched further.
_FIRST, _CLOSER, _SEARCHED = 3, 9, 64
#: A block this large, as in JPEG 2000, takes long enough to decode that fewer must do.
_LARGE_BLOCK, _CLOSER_IF_LARGE = 1024 * 1024, 5
#: They include those of the cloud score, which --max-cloud may read whatever the job itself does.
_TELLING_BANDS = ("blue", "green", "red", "nir", "cirrus", "swir16", "swir22")


@dataclass(frozen=True)
class Reading:
    """What the job reads: which layers, at which pixel size, and where, in degrees."""

    layers: Collection[str]
    metres: float
    region: BaseGeometry | None
    stated: Stated
    store: Store
    #: The quality layers that a mask goes by alone.
    trusted: Collection[str] = ()


def open_case(scene: Scene, reading: Reading) -> Case:
    """Any fault in reading is left for the job to meet, unless the claims depend on the file."""
    wanted = {*reading.layers, *_TELLING_BANDS}
    # A remote file that the job does not read has no version, so nothing of it may be kept.
    assets = {
        name: asset
        for name, asset in scene.assets.items()
        if name in reading.layers
        or (
            not is_url(asset.href) and (name in wanted or SENSORS[scene.sensor].quality_layer(name))
        )
    }
    case = Case(scene, assets, reading.layers, trusted=reading.trusted)
    try:
        for name, asset in assets.items():
            if asset.plain and not case.sensor.quality_layer(name):
                header = read_header(asset, reading.store)
                case.dtypes[name] = header.own_dtype
                claims.claim(case, name, header, reading.stated, reading.store)
        if not case.fault and case.bands and _can_be_sampled(assets[case.bands[0]]):
            _look(case, reading)
    except ReadError as error:
        needed = scene.offset_in_doubt or any(
            case.assets[n].plain and case.dtypes.get(n, np.dtype(float)).kind == "f"
            for n in case.bands
        )
        case.fault, case.sample = str(error) if needed else "", {}
    return case


def _can_be_sampled(asset: Asset) -> bool:
    """A swath is calibrated by its own file, and a remote HDF4 file would have to come whole."""
    return not asset.located_by and not (asset.format == "hdf4" and is_url(asset.href))


def _look(case: Case, reading: Reading) -> None:
    own = [name for name in case.bands if name in reading.layers] or case.bands
    lead = next((name for name in VISIBLE if name in own), own[0])
    remote = is_url(case.assets[lead].href)
    floats = [
        name
        for name, dtype in case.dtypes.items()
        if dtype.kind == "f" and name not in STEPS and ":" not in name
    ]
    qualities = [
        each.name
        for each in case.sensor.quality
        if each.name in case.assets and each.name in reading.layers
    ]
    if remote or not case.scene.plain:
        _sample(case, reading, list(dict.fromkeys([lead, *floats])), qualities, closer=False)
        if not _is_doubtful(case):
            return
    telling = [name for name in case.bands if name in (*_TELLING_BANDS, *reading.layers)]
    if np.prod(read_header(case.assets[lead], reading.store).block) >= _LARGE_BLOCK:
        telling = [name for name in telling if name in ("blue", "red", "nir", "cirrus", "swir22")]
    # The sensor's best layer is evidence, and measures cloud cover, whatever the mask.
    best = [each.name for each in case.sensor.quality if each.name in case.assets][:1]
    qualities = list(dict.fromkeys([*qualities, *best]))
    _sample(case, reading, list(dict.fromkeys([lead, *telling, *floats])), qualities, closer=True)


def _is_doubtful(case: Case) -> bool:
    unread = any(
        case.dtypes[name].kind == "f" and name not in case.sampled
        for name in case.bands
        if name in case.sample
    )
    dark = any(
        np.nanpercentile(case.reflectance(name), 5) < -0.02 and case.assets[name].offset < 0
        for name in case.sampled
    )
    return (
        unread
        or dark
        or any(codes.is_doubtful(case, each) for each in case.qualities)
        or any(scales.is_impossible(case, band) for band in case.sampled)
        or any(fills.undeclared(case))
        or offsets.is_doubtful(case)
    )


def _sample(
    case: Case, reading: Reading, bands: Sequence[str], qualities: Sequence[str], closer: bool
) -> None:
    store, lead = reading.store, case.assets[bands[0]]
    headers = {name: read_header(case.assets[name], store) for name in (*bands, *qualities)}
    case.dtypes |= {name: header.own_dtype for name, header in headers.items()}
    case.dtypes |= {name: case.dtypes[bands[0]] for name in case.bands if name not in case.dtypes}
    bounds = None
    if reading.region is not None and not closer:
        with suppress(InputError):
            bounds = project_region(reading.region, true_extent(lead, headers[bands[0]]).crs).bounds
    files = [(name, case.assets[name].content_id) for name in headers]
    key = make_key("checks", "sample", _VERSION, files, reading.metres, bounds, closer)
    if stored := store.get(key):
        case.sample = {name: stored.array(name) for name in headers}
    else:
        with Sampler(store, reading.metres) as sampler:
            patches = sampler.patches(lead, bounds)
            if closer:
                large = np.prod(headers[bands[0]].block) >= _LARGE_BLOCK
                count = _CLOSER_IF_LARGE if large else _CLOSER
                case.sample = _closer(case, sampler, patches, bands, qualities, count)
            else:
                case.sample = _first(case, sampler, patches, bands, qualities)
        store.put(key, {}, case.sample)
    case.points = headers[bands[0]].extent, bounds, closer, case.sample[bands[0]].size


def _joined(parts: Sequence[Sample]) -> Sample:
    return {name: np.concatenate([part[name] for part in parts]) for name in parts[0]}


def _first(
    case: Case,
    sampler: Sampler,
    patches: Iterable[Patch],
    bands: Sequence[str],
    qualities: Sequence[str],
) -> Sample:
    """Patch after patch, until some ground has been seen that is as dark as ground should be."""
    parts = []
    for patch in islice(patches, _FIRST):
        case.sample = {
            name: sampler.read(case.assets[name], patch, codes=True) for name in qualities
        }
        hidden = [
            np.isin(codes.classes_of(case, each), [*CLOUDY, NO_CLASS]).mean()
            for each in case.qualities
        ]
        overcast = max(hidden, default=0) > 0.9
        own = {
            name: patch.unread if overcast else sampler.read(case.assets[name], patch)
            for name in bands
        }
        case.sample = {**case.sample, **own}
        parts.append(case.sample)
        if (
            bands[0] in case.sampled
            and np.nanpercentile(case.reflectance(bands[0]), 5) < offsets.DARK
        ):
            break
    return _joined(parts)


def _closer(
    case: Case,
    sampler: Sampler,
    patches: Iterable[Patch],
    bands: Sequence[str],
    qualities: Sequence[str],
    count: int,
) -> Sample:
    """``count`` patches from all over the scene, and more while those are empty."""
    parts: list[Sample] = []
    for number, patch in enumerate(islice(patches, _SEARCHED)):
        if number >= count:
            case.sample = _joined(parts)
            if case.stored(bands[0]).size >= ENOUGH:
                break
            case.sample = {bands[0]: sampler.read(case.assets[bands[0]], patch)}
            if not case.stored(bands[0]).size:
                continue
        parts.append(
            {
                name: sampler.read(case.assets[name], patch, name in qualities)
                for name in (*bands, *qualities)
            }
        )
    return _joined(parts)
