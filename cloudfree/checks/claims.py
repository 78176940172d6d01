"""What a file's tags, name and producer, and the user's flags, say that its values mean."""

import math
import re
from collections.abc import Mapping, Sequence

import numpy as np

from cloudfree.checks.case import ENOUGH, Case, Stated, decimal
from cloudfree.rasters import Header
from cloudfree.rasters.marks import OWN_TAG
from cloudfree.sensors.indices import INDICES
from cloudfree.sensors.scene import Asset
from cloudfree.sensors.units import STEPS
from cloudfree.sources import sidecars
from cloudfree.sources.producers import producer_of

_OFFSET_TAGS = ("BOA_ADD_OFFSET", "RADIO_ADD_OFFSET")
#: Floats are reflectance if they are typically under the first, and DN if over the second.
_REFLECTANCE, _DN = 2, 100
BY_FLAGS = "the job's flags"


def claim(case: Case, layer: str, header: Header, stated: Stated) -> None:
    """Give a band that no catalogue or product describes its scale, offset and fill."""
    asset, dtype = case.assets[layer], header.own_dtype
    tags, producer = sidecars.file_tags(asset, header), producer_of(asset)
    # Exports leave gaps untagged, as -9999 or as 0. An index can really be 0, but reflectance not.
    fill = (*case.sensor.fill_of(layer.rpartition(":")[2]), *asset.fill)
    if header.nodata is None:
        fill += (-9999,) * (np.dtype(header.dtype).kind != "u") + (0,) * (layer not in INDICES)
    fill += producer.fill if producer else ()
    case.change([layer], fill=() if OWN_TAG in tags else tuple(dict.fromkeys(fill)))
    scale, offset = header.scales[asset.index - 1], header.offsets[asset.index - 1]
    if layer in STEPS:  # --scale and --offset are of reflectance
        untagged = scale == 1 and dtype.kind != "f"
        case.change([layer], scale=STEPS[layer] if untagged else scale, offset=offset)
        return
    if stated.scale:
        own = case.sensor.offset * math.isclose(stated.scale, case.sensor.scale)
        scale, offset, reason = stated.scale, offset or own, BY_FLAGS
    elif layer not in INDICES and _is_level_1(asset, header):
        scale, offset, reason = *_level_1(case, layer, tags), "the MTL"
    elif scale != 1:
        scale, reason = min(scale, 1 / scale), "its tags"  # MODIS states its scale as a divisor
    elif producer and dtype.name in producer.scales:
        scale, reason = producer.scales[dtype.name], f"the convention of {producer.title}"
    else:
        scale, offset = case.sensor.scale, offset or case.sensor.offset
        reason = f"the convention of {case.sensor.title}"
        if dtype.itemsize == 1:
            case.stop(
                f"{asset.name} has 8-bit values, so it may be a picture and not reflectance. Give "
                "--scale, the reflectance of one unit"
            )
    tagged = sidecars.number(tags, *(key for key in tags if key.startswith(_OFFSET_TAGS)))
    offset = offset or tagged or 0
    offset *= scale if abs(offset) >= 1 else 1
    given = stated.offset_for(scale)
    case.change([layer], reason, scale=scale, offset=offset if given is None else given)


def _is_level_1(asset: Asset, header: Header) -> bool:
    product = sidecars.LANDSAT_PRODUCT.search(asset.name.rpartition("/")[2])
    # Reflectance that was made from Level 1 keeps its name, and adds what kind it is.
    made = product and re.search(r"_(sr|toa)[_.]", product.string[product.end() :], re.IGNORECASE)
    if not product or made or header.scales[asset.index - 1] != 1:
        return False
    # Before the collections a name gave no level, but only Level 1 was unsigned.
    return product[1].upper() == "L1" if product[1] else header.own_dtype.kind == "u"


def _level_1(case: Case, layer: str, tags: Mapping[str, str]) -> tuple[float, float]:
    """Landsat Level 1 has its scale in the MTL, and is not yet divided by the sun's height."""
    number = next(
        (n for n in range(1, 10) if case.sensor.layer(f"B{n}", case.scene.platform) == layer), None
    )
    keys = [f"REFLECTANCE_{part}_BAND_{number}" for part in ("MULT", "ADD")]
    scale, offset, elevation = (sidecars.number(tags, key) for key in (*keys, "SUN_ELEVATION"))
    if scale and offset is not None and elevation and elevation > 0:
        return scale / math.sin(math.radians(elevation)), offset / math.sin(math.radians(elevation))
    # Floats may be reflectance already, as their values will tell.
    if case.dtypes[layer].kind != "f":
        case.stop(without_mtl(case.assets[layer].name, case.scene.platform))
    return math.nan, 0


def without_mtl(name: str, platform: str) -> str:
    """The refusal of Landsat Level 1 whose metadata is not there."""
    rough = (
        ". Without it, --scale 0.00002 --offset -0.1 gives reflectance that is not corrected for "
        "the sun's height, and so too dark"
        if re.search("[89]", platform)
        else ", or give --scale"
    )
    return f"{name} is Landsat Level 1, whose scale is in its MTL file. Keep that beside it{rough}"


def settle_floats(cases: Sequence[Case], stated: Stated) -> None:
    """Tell floats that hold reflectance from those that hold DN, whatever their tags say.

    A band with too few values of its own goes by the same band of the other scenes.
    """
    floats = [
        (case, band)
        for case in cases
        for band in case.bands
        if band in case.sample and case.dtypes[band].kind == "f" and case.reason(band) != BY_FLAGS
    ]
    own = [case.stored(band) for case, band in floats]
    for (case, band), values in zip(floats, own, strict=True):
        if values.size < ENOUGH:
            same = [each for (_, name), each in zip(floats, own, strict=True) if name == band]
            values = np.concatenate([values, *same[:32]])
        _settle_float(case, band, values, stated)


def _settle_float(case: Case, band: str, values: np.ndarray, stated: Stated) -> None:
    asset, typical = case.assets[band], float(np.median(np.abs(values))) if values.size else 0
    if asset.scale == 1 and not asset.plain:
        return
    claimed = case.reason(band)
    guessed = case.is_assumed(band) or math.isnan(asset.scale)
    if (values % 1 == 0).all() or typical > _DN or (typical >= _REFLECTANCE and not guessed):
        if math.isnan(asset.scale):
            case.stop(without_mtl(asset.name, case.scene.platform))
    elif typical >= _REFLECTANCE:
        case.stop(
            f"{asset.name}, band {asset.index}, has values near {typical:.3g}: neither reflectance "
            "(0 to 1) nor DN (0 to 10000). Give --scale, the reflectance of one unit, which for "
            "percent is 0.01"
        )
    else:
        # A provider's band is read as the sampled one is, so that only one need be opened.
        bands = [name for name in case.like(band) if name not in case.sample] + [band]
        case.change(
            bands, "its values, which run from 0 to 1", scale=1.0, offset=stated.offset_for(1) or 0
        )
        if not guessed:
            case.notes.append(
                f"Its values already run from 0 to 1, so the scale of {decimal(asset.scale)} in "
                f"{claimed} was not applied."
            )
