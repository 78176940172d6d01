"""Opening a scene's audit: its claims, and as much of a sample as those call for.

A first look reads only blocks that the job would read anyway: in the region, at its pixel size, and
not overcast. More is read of a scene that raises a doubt, and of plain local files.
"""

from collections.abc import Collection, Iterable, Sequence
from contextlib import suppress
from dataclasses import dataclass
from itertools import islice

import numpy as np
from shapely.geometry.base import BaseGeometry

from cloudfree.errors import InputError, ReadError
from cloudfree.geo.crs import project_region
from cloudfree.io.locations import is_url
from cloudfree.io.store import Store, make_key
from cloudfree.rasters import read_header
from cloudfree.rasters.file_windows import true_extent
from cloudfree.sensors import SENSORS
from cloudfree.sensors.classes import CLOUDY, NO_CLASS
from cloudfree.sensors.scene import Asset, Scene
from cloudfree.sensors.units import STEPS
from cloudfree.sources.checks import claims, codes, offsets, scales
from cloudfree.sources.checks.audit import ENOUGH, VISIBLE, Audit, Stated
from cloudfree.sources.checks.sampling import Patch, Sample, Sampler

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


def open_audit(scene: Scene, reading: Reading) -> Audit:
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
    audit = Audit(scene, assets, reading.layers, trusted=reading.trusted)
    try:
        for name, asset in assets.items():
            if asset.plain and not audit.sensor.quality_layer(name):
                header = read_header(asset, reading.store)
                audit.dtypes[name] = header.own_dtype
                claims.claim(audit, name, header, reading.stated, reading.store)
        if not audit.fault and audit.bands and _can_be_sampled(assets[audit.bands[0]]):
            _look(audit, reading)
    except ReadError as error:
        needed = scene.offset_in_doubt or any(
            audit.assets[n].plain and audit.dtypes.get(n, np.dtype(float)).kind == "f"
            for n in audit.bands
        )
        audit.fault, audit.sample = str(error) if needed else "", {}
    return audit


def _can_be_sampled(asset: Asset) -> bool:
    """A swath is calibrated by its own file, and a remote HDF4 file would have to come whole."""
    return not asset.located_by and not (asset.format == "hdf4" and is_url(asset.href))


def _look(audit: Audit, reading: Reading) -> None:
    own = [name for name in audit.bands if name in reading.layers] or audit.bands
    lead = next((name for name in VISIBLE if name in own), own[0])
    remote = is_url(audit.assets[lead].href)
    floats = [
        name
        for name, dtype in audit.dtypes.items()
        if dtype.kind == "f" and name not in STEPS and ":" not in name
    ]
    qualities = [
        each.name
        for each in audit.sensor.quality
        if each.name in audit.assets and each.name in reading.layers
    ]
    if remote or not audit.scene.plain:
        _sample(audit, reading, list(dict.fromkeys([lead, *floats])), qualities, closer=False)
        if not _is_doubtful(audit):
            return
    telling = [name for name in audit.bands if name in (*_TELLING_BANDS, *reading.layers)]
    if np.prod(read_header(audit.assets[lead], reading.store).block) >= _LARGE_BLOCK:
        telling = [name for name in telling if name in ("blue", "red", "nir", "cirrus", "swir22")]
    # The sensor's best layer is evidence, and measures cloud cover, whatever the mask.
    best = [each.name for each in audit.sensor.quality if each.name in audit.assets][:1]
    qualities = list(dict.fromkeys([*qualities, *best]))
    _sample(audit, reading, list(dict.fromkeys([lead, *telling, *floats])), qualities, closer=True)


def _is_doubtful(audit: Audit) -> bool:
    unread = any(
        audit.dtypes[name].kind == "f" and name not in audit.sampled
        for name in audit.bands
        if name in audit.sample
    )
    dark = any(
        np.nanpercentile(audit.reflectance(name), 5) < -0.02 and audit.assets[name].offset < 0
        for name in audit.sampled
    )
    return (
        unread
        or dark
        or any(codes.is_doubtful(audit, each) for each in audit.qualities)
        or any(scales.is_impossible(audit, band) for band in audit.sampled)
        or any(claims.undeclared(audit))
        or offsets.is_doubtful(audit)
    )


def _sample(
    audit: Audit, reading: Reading, bands: Sequence[str], qualities: Sequence[str], closer: bool
) -> None:
    store, lead = reading.store, audit.assets[bands[0]]
    headers = {name: read_header(audit.assets[name], store) for name in (*bands, *qualities)}
    audit.dtypes |= {name: header.own_dtype for name, header in headers.items()}
    audit.dtypes |= {
        name: audit.dtypes[bands[0]] for name in audit.bands if name not in audit.dtypes
    }
    bounds = None
    if reading.region is not None and not closer:
        with suppress(InputError):
            bounds = project_region(reading.region, true_extent(lead, headers[bands[0]]).crs).bounds
    files = [(name, audit.assets[name].content_id) for name in headers]
    key = make_key("checks", "sample", _VERSION, files, reading.metres, bounds, closer)
    if stored := store.get(key):
        audit.sample = {name: stored.array(name) for name in headers}
    else:
        with Sampler(store, reading.metres) as sampler:
            patches = sampler.patches(lead, bounds)
            if closer:
                large = np.prod(headers[bands[0]].block) >= _LARGE_BLOCK
                count = _CLOSER_IF_LARGE if large else _CLOSER
                audit.sample = _closer(audit, sampler, patches, bands, qualities, count)
            else:
                audit.sample = _first(audit, sampler, patches, bands, qualities)
        store.put(key, {}, audit.sample)
    audit.points = headers[bands[0]].extent, bounds, closer, audit.sample[bands[0]].size


def _joined(parts: Sequence[Sample]) -> Sample:
    return {name: np.concatenate([part[name] for part in parts]) for name in parts[0]}


def _first(
    audit: Audit,
    sampler: Sampler,
    patches: Iterable[Patch],
    bands: Sequence[str],
    qualities: Sequence[str],
) -> Sample:
    """Patch after patch, until some ground has been seen that is as dark as ground should be."""
    parts = []
    for patch in islice(patches, _FIRST):
        audit.sample = {
            name: sampler.read(audit.assets[name], patch, codes=True) for name in qualities
        }
        hidden = [
            np.isin(codes.classes_of(audit, each), [*CLOUDY, NO_CLASS]).mean()
            for each in audit.qualities
        ]
        overcast = max(hidden, default=0) > 0.9
        own = {
            name: patch.unread if overcast else sampler.read(audit.assets[name], patch)
            for name in bands
        }
        audit.sample = {**audit.sample, **own}
        parts.append(audit.sample)
        if (
            bands[0] in audit.sampled
            and np.nanpercentile(audit.reflectance(bands[0]), 5) < offsets.DARK
        ):
            break
    return _joined(parts)


def _closer(
    audit: Audit,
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
            audit.sample = _joined(parts)
            if audit.stored(bands[0]).size >= ENOUGH:
                break
            audit.sample = {bands[0]: sampler.read(audit.assets[bands[0]], patch)}
            if not audit.stored(bands[0]).size:
                continue
        parts.append(
            {
                name: sampler.read(audit.assets[name], patch, name in qualities)
                for name in (*bands, *qualities)
            }
        )
    return _joined(parts)
