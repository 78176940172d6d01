"""What a file's tags, name and producer, and the user's flags, say that its values mean."""

import math
import re
from collections import defaultdict
from collections.abc import Iterator, Mapping, Sequence

import numpy as np

from cloudfree.io.store import Store
from cloudfree.rasters import Header
from cloudfree.rasters.base import OWN_TAG
from cloudfree.rasters.opening import LEAST_DIVISOR
from cloudfree.sensors import landsat, sentinel2
from cloudfree.sensors.indices import INDICES, NORMALISED
from cloudfree.sensors.scene import Asset, Scene
from cloudfree.sensors.units import HIGHEST_REFLECTANCE, LOWEST_REFLECTANCE, STEPS
from cloudfree.sources import sidecars
from cloudfree.sources.checks.audit import ENOUGH, FILL_VALUES, VISIBLE, Audit, Stated, decimal
from cloudfree.sources.producers import producer_of

#: A fill value is this many times as common as the ten whole values round it are together.
_SPIKE = 2
_LEAST_SHARE = 0.005

_OFFSET_TAGS = ("BOA_ADD_OFFSET", "RADIO_ADD_OFFSET")
#: Floats are reflectance if they are typically under the first, and DN if over the second.
_REFLECTANCE, _DN = 2, 100
#: As MTL files have named them since 2012, and before.
_ENDS = (
    ("RADIANCE_MAXIMUM", "LMAX"),
    ("RADIANCE_MINIMUM", "LMIN"),
    ("QUANTIZE_CAL_MAX", "QCALMAX"),
    ("QUANTIZE_CAL_MIN", "QCALMIN"),
)
BY_FLAGS, BY_BASELINE = "the job's flags", "its cube's processing baseline"


def undeclared(audit: Audit) -> Iterator[tuple[str, float]]:
    """A band, and a usual fill value that it has wherever the scene's other bands have it too."""
    bands = [name for name in audit.bands if name in audit.sample and name not in INDICES]
    # Water can be 0 in the infrared, but not in the visible bands too.
    band = next((name for name in VISIBLE if name in bands), None) or next(iter(bands), None)
    if band is None:
        return
    values = audit.sample[band]
    # No ground has one negative value in three bands, though the edge of an orbit may.
    is_flat = np.logical_and.reduce([audit.sample[name] == values for name in bands]) & (values < 0)
    stripes = np.unique(values[is_flat]).tolist() if len(bands) >= 3 else []
    for fill in dict.fromkeys([*FILL_VALUES, *stripes]):
        if fill in audit.assets[band].fill or (fill == 0 and band not in VISIBLE):
            continue
        count = np.logical_and.reduce([audit.sample[name] == fill for name in bands]).sum()
        near = np.count_nonzero((np.abs(values - fill) <= 5) & (values != fill) & (values % 1 == 0))
        if count >= max(ENOUGH / 4, _LEAST_SHARE * values.size, _SPIKE * near):
            yield band, fill


def settle_fills(audits: Sequence[Audit]) -> None:
    """A fill value of one scene is one of all that are stored alike, whose samples may miss it."""
    found = defaultdict(set)
    for audit in audits:
        for band, fill in undeclared(audit):
            found[audit.kind(band)].add(fill)
            audit.notes.append(
                f"It holds {fill:g} where it has no data, which no tag says. Those pixels are "
                "left out."
            )
    for audit in audits:
        for band in (name for name in audit.bands if name not in INDICES):
            own = audit.assets[band].fill
            if more := sorted(found[audit.kind(band)] - set(own)):
                audit.change([band], fill=(*own, *map(float, more)))


def bound(audit: Audit) -> None:
    """Have values that no reflectance can have read as gaps, in every band that can hold such.

    That also catches a fill value which lies only in blocks that were not sampled.
    """
    for name in (each for each in audit.bands if each in NORMALISED and each in audit.sample):
        if (
            audit.stored(name).size >= ENOUGH
            and abs(near := np.nanmedian(audit.reflectance(name))) > 1
        ):
            audit.stop(f"its {name} would be near {near:.3g}, and not from -1 to 1. Give --scale")
    with np.errstate(invalid="ignore"):
        middles = [np.nanmedian(audit.reflectance(name)) for name in audit.sampled]
    if all(LOWEST_REFLECTANCE < each < HIGHEST_REFLECTANCE for each in middles):
        for name in (each for each in audit.bands if each in audit.dtypes):
            is_signed = audit.dtypes[name].kind != "u"
            if (audit.assets[name].plain and is_signed) or _strays(audit, name):
                audit.change([name], bounded=True)


def _strays(audit: Audit, band: str) -> bool:
    """Whether the sample has such a value, and not as declared fill, in a band like this one."""
    for name in (each for each in audit.like(band) if each in audit.sample):
        asset, stored = audit.assets[name], audit.sample[name]
        values = stored[~np.isin(stored, asset.fill)].astype(float) * asset.scale + asset.offset
        if ((values < LOWEST_REFLECTANCE) | (values > HIGHEST_REFLECTANCE)).any():
            return True
    return False


def claim(audit: Audit, layer: str, header: Header, stated: Stated, store: Store) -> None:
    """Give a band that no catalogue or product describes its scale, offset and fill."""
    asset, dtype = audit.assets[layer], header.own_dtype
    tags, producer = sidecars.file_tags(asset, header, store), producer_of(asset)
    # Exports leave gaps untagged, as -9999 or as 0. An index can really be 0, but reflectance not.
    fill = (*audit.sensor.fill_of(layer.rpartition(":")[2]), *asset.fill)
    if header.nodata is None:
        fill += () if np.dtype(header.dtype).kind == "u" else (-9999,)
        fill += () if layer in INDICES else (0,)
    fill += producer.fill if producer else ()
    audit.change([layer], fill=() if OWN_TAG in tags else tuple(dict.fromkeys(fill)))
    scale, offset = header.scales[asset.index - 1], header.offsets[asset.index - 1]
    if layer in STEPS:  # --scale and --offset are of reflectance
        untagged = scale == 1 and dtype.kind != "f"
        audit.change([layer], scale=STEPS[layer] if untagged else scale, offset=offset)
        return
    if stated.scale:
        own = audit.sensor.offset * math.isclose(stated.scale, audit.sensor.scale)
        scale, offset, reason = stated.scale, offset or own, BY_FLAGS
    elif layer not in INDICES and _is_level_1(asset, header):
        scale, offset, reason = *_level_1(audit, layer, tags), "the MTL"
    elif scale != 1:
        scale, reason = 1 / scale if scale >= LEAST_DIVISOR else scale, "its tags"
    elif producer and dtype.name in producer.scales:
        scale, reason = producer.scales[dtype.name], f"the convention of {producer.title}"
    else:
        scale, offset = audit.sensor.scale, offset or audit.sensor.offset
        reason = f"the convention of {audit.sensor.title}"
        if dtype.itemsize == 1:
            audit.stop(
                f"{asset.name} has 8-bit values, so it may be a picture and not reflectance. Give "
                "--scale, the reflectance of one unit"
            )
    tagged = sidecars.number(tags, *(key for key in tags if key.startswith(_OFFSET_TAGS)))
    offset = offset or tagged or 0
    # Some tools give the offset in DN. In reflectance it reaches -6.6, where 16 bits are packed.
    offset *= scale if abs(offset) >= (10 if reason == "its tags" else 1) else 1
    baseline = sidecars.baseline_of(header, asset.index, {})
    if (given := stated.offset_for(scale)) is not None:
        offset, audit.offset_from = given, BY_FLAGS
    elif not offset and float(baseline or 0) >= sentinel2.FIRST_OFFSET_BASELINE:
        offset, reason, audit.offset_from = sentinel2.OFFSET, BY_BASELINE, BY_BASELINE
    audit.change([layer], reason, scale=scale, offset=offset)


def _is_level_1(asset: Asset, header: Header) -> bool:
    product = sidecars.LANDSAT_PRODUCT.search(asset.name.rpartition("/")[2])
    # Reflectance that was made from Level 1 keeps its name, and adds what kind it is.
    made = product and re.search(r"_(sr|toa)[_.]", product.string[product.end() :], re.IGNORECASE)
    if not product or made or header.scales[asset.index - 1] != 1:
        return False
    # Before the collections a name gave no level, but only Level 1 was unsigned.
    return product[1].upper() == "L1" if product[1] else header.own_dtype.kind == "u"


def _level_1(audit: Audit, layer: str, tags: Mapping[str, str]) -> tuple[float, float]:
    """Landsat Level 1 has its scale in the MTL, and is not yet divided by the sun's height."""
    number = next(
        (n for n in range(1, 10) if audit.sensor.layer(f"B{n}", audit.scene.platform) == layer),
        None,
    )
    keys = [f"REFLECTANCE_{part}_BAND_{number}" for part in ("MULT", "ADD")]
    scale, offset, elevation = (sidecars.number(tags, key) for key in (*keys, "SUN_ELEVATION"))
    if scale is None and number:
        scale, offset = _from_radiance(audit.scene, number, tags)
    if scale and offset is not None and elevation and elevation > 0:
        return scale / math.sin(math.radians(elevation)), offset / math.sin(math.radians(elevation))
    # Floats may be reflectance already, as their values will tell.
    if audit.dtypes[layer].kind != "f":
        name = audit.assets[layer].name
        if "SUN_ELEVATION" in tags:
            audit.stop(
                f"the MTL of {name} gives no reflectance for band {number} under a risen sun. "
                "Download the scene again from USGS's Collection 2, or --exclude it"
            )
        audit.stop(without_mtl(name, audit.scene.platform))
    return math.nan, 0


def _from_radiance(scene: Scene, band: int, tags: Mapping[str, str]) -> tuple[float | None, float]:
    """Before 2016, the MTL of Landsat 4 to 7 gave only the radiances at the ends of the scale."""
    high, low, most, least = (
        sidecars.number(tags, f"{new}_BAND_{band}", f"{old}_BAND{band}") for new, old in _ENDS
    )
    gain, bias = (sidecars.number(tags, f"RADIANCE_{each}_BAND_{band}") for each in ("MULT", "ADD"))
    # Those two are rounded to three decimals, which in band 7 is nearly 1%.
    if high and low is not None and most and least is not None and most > least:
        gain = (high - low) / (most - least)
        bias = low - gain * least
    sunlight = landsat.IRRADIANCES.get(scene.platform, {}).get(band)
    if not (gain and sunlight) or bias is None or tags.get("SENSOR_ID", "").strip() == "MSS":
        return None, 0
    # In astronomical units. The Earth is nearest on about 4 January.
    distance = 1 - 0.01672 * math.cos(2 * math.pi * (scene.time.timetuple().tm_yday - 4) / 365.256)
    factor = math.pi * distance**2 / sunlight
    return gain * factor, bias * factor


def without_mtl(name: str, platform: str) -> str:
    """The refusal of Landsat Level 1 whose metadata is not there."""
    rough = (
        ". Without it, --scale 0.00002 --offset -0.1 gives reflectance that is not corrected for "
        "the sun's height, and so too dark"
        if re.search("[89]", platform)
        else ", or give --scale"
    )
    return f"{name} is Landsat Level 1, whose scale is in its MTL file. Keep that beside it{rough}"


def settle_floats(audits: Sequence[Audit], stated: Stated) -> None:
    """Tell floats that hold reflectance from those that hold DN, whatever their tags say.

    A band with too few values of its own goes by the same band of the other scenes.
    """
    floats = [
        (audit, band)
        for audit in audits
        for band in audit.bands
        if band in audit.sample
        and audit.dtypes[band].kind == "f"
        and audit.reason(band) != BY_FLAGS
    ]
    own = [audit.stored(band) for audit, band in floats]
    for (audit, band), values in zip(floats, own, strict=True):
        if values.size < ENOUGH:
            same = [each for (_, name), each in zip(floats, own, strict=True) if name == band]
            values = np.concatenate([values, *same[:32]])
        _settle_float(audit, band, values, stated)


def _settle_float(audit: Audit, band: str, values: np.ndarray, stated: Stated) -> None:
    asset, typical = audit.assets[band], float(np.median(np.abs(values))) if values.size else 0
    if asset.scale == 1 and not asset.plain:
        return
    claimed = audit.reason(band)
    guessed = audit.is_assumed(band) or claimed == BY_BASELINE or math.isnan(asset.scale)
    if (values % 1 == 0).all() or typical > _DN or (typical >= _REFLECTANCE and not guessed):
        if math.isnan(asset.scale):
            audit.stop(without_mtl(asset.name, audit.scene.platform))
    elif typical >= _REFLECTANCE:
        audit.stop(
            f"{asset.name}, band {asset.index}, has values near {typical:.3g}: neither reflectance "
            "(0 to 1) nor DN (0 to 10000). Give --scale, the reflectance of one unit, which for "
            "percent is 0.01"
        )
    else:
        # A provider's band is read as the sampled one is, so that only one need be opened.
        bands = [name for name in audit.like(band) if name not in audit.sample] + [band]
        audit.change(
            bands, "its values, which run from 0 to 1", scale=1.0, offset=stated.offset_for(1) or 0
        )
        if not guessed:
            audit.notes.append(
                f"Its values already run from 0 to 1, so the scale of {decimal(asset.scale)} in "
                f"{claimed} was not applied."
            )
