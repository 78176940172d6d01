"""Settling scale and offset where metadata does not: from tags, flags and the pixels."""

import math
import re
from collections.abc import Collection, Mapping
from contextlib import suppress
from pathlib import Path
from typing import Any, NamedTuple

import numpy as np

from cloudfree.errors import InputError, ReadError, SceneError
from cloudfree.geo.extent import Extent
from cloudfree.geo.grid import Grid, Window
from cloudfree.rasters import Header, Reader, open_raster, read_header
from cloudfree.sensors import GENERIC, SENSORS, Sensor, sentinel2
from cloudfree.sensors.indices import INDICES
from cloudfree.sensors.scene import Asset, Scene, Skipped
from cloudfree.sensors.units import NODATA, SCALE, STEPS
from cloudfree.sources import sidecars
from cloudfree.store import Store, make_key
from cloudfree.text.locations import file_name

_OFFSET_TAGS = ("BOA_ADD_OFFSET", "RADIO_ADD_OFFSET")
_VEGETATION = 4  # in SCL
_ENOUGH = 100  # pixels
_PATCH = 256
_STEP = -sentinel2.OFFSET * SCALE
#: Read by the checks of offset and cloud cover, whatever the job itself reads.
_CHECKED_BANDS = ("blue", "green", "red", "nir", "cirrus", "swir16", "swir22")


class Calibration(NamedTuple):
    """``--scale`` and ``--offset``, where the user gave them."""

    scale: float | None
    offset: float | None


def stated_offset(stated: Calibration, scale: float) -> float | None:
    """``--offset`` as reflectance. One or more in size, it is in stored units, or DN for floats."""
    if stated.offset is None:
        return None
    return (
        stated.offset * (1 / SCALE if scale == 1 else scale)
        if abs(stated.offset) >= 1
        else stated.offset
    )


def _level_1(asset: Asset, tags: Mapping[str, str]) -> tuple[float, float]:
    """Landsat Level 1 has its scale in the MTL, and is not yet divided by the sun's height."""
    band = re.search(r"_B(\d+)\.", file_name(asset.href), re.IGNORECASE)
    keys = [f"REFLECTANCE_{part}_BAND_{band and band[1]}" for part in ("MULT", "ADD")]
    scale, offset, elevation = (sidecars.number(tags, key) for key in (*keys, "SUN_ELEVATION"))
    if scale is None or offset is None or not elevation:
        raise InputError(f"{asset.href} is Landsat Level 1. Keep the product's MTL.txt beside it.")
    return scale / math.sin(math.radians(elevation)), offset / math.sin(math.radians(elevation))


def _calibrated(
    asset: Asset, sensor: Sensor, layer: str, stated: Calibration, store: Store
) -> Asset:
    """Give a band that no metadata describes its scale, offset and fill."""
    header = read_header(asset, store)
    tags = sidecars.file_tags(Path(asset.href), header)
    scale, offset = header.scales[asset.index - 1], header.offsets[asset.index - 1]
    # Exports leave gaps untagged, as -9999 or as 0. An index can really be 0, but reflectance not.
    fill = (*sensor.fill_of(layer.rpartition(":")[2]), *asset.fill)
    if header.nodata is None:
        fill += (-9999,) * (np.dtype(header.dtype).kind != "u") + (0,) * (layer not in INDICES)
    fill = () if "CLOUDFREE_VERSION" in tags else tuple(dict.fromkeys(fill))
    tagged = sidecars.number(tags, *(key for key in tags if key.startswith(_OFFSET_TAGS)))
    product = sidecars.LANDSAT_PRODUCT.match(file_name(asset.href))
    if layer in STEPS:  # --scale and --offset are of reflectance
        untagged = scale == 1 and np.dtype(header.dtype).kind != "f"
        own = {"scale": STEPS[layer] if untagged else scale, "offset": offset, "fill": fill}
        return asset.model_copy(update=own)
    if stated.scale:
        scale = stated.scale
        offset = offset or sensor.offset * math.isclose(scale, sensor.scale)
    elif product and product[1] == "L1":
        scale, offset = _level_1(asset, tags)
    elif scale > 1:  # MODIS states its scale as a divisor
        scale = 1 / scale
    elif scale == 1 and _holds_reflectance(asset, header, fill, store):
        tagged = None
    elif scale == 1:
        scale, offset = sensor.scale, offset or sensor.offset
    offset = offset or tagged or 0
    offset *= scale if abs(offset) >= 1 else 1
    given = stated_offset(stated, scale)
    return asset.model_copy(
        update={"scale": scale, "offset": offset if given is None else given, "fill": fill}
    )


def _holds_reflectance(asset: Asset, header: Header, fill: tuple[float, ...], store: Store) -> bool:
    """Whether the values run from 0 to 1, as against whole-number DN stored as floats."""
    name, dtype = file_name(asset.href), np.dtype(header.dtype)
    if dtype.itemsize == 1:
        raise InputError(
            f"{name} has 8-bit values, so it may be a picture and not reflectance. "
            "Give --scale, the reflectance of one unit."
        )
    if dtype.kind != "f":
        return False
    key = make_key("checks", "range", asset.file_id, asset.index, fill)
    if not (stored := store.get(key)):
        values = np.zeros(0)
        blocks = list(header.blocks_in(Window(0, 0, *header.shape)))
        with open_raster(asset, store) as raster:
            for block in blocks[len(blocks) // 2 :] + blocks[: len(blocks) // 2]:
                read = raster.read(asset.index, header.block_window(block), [block])
                absent = np.array([0, header.nodata or 0, *fill], dtype)
                values = np.append(values, read[np.isfinite(read) & ~np.isin(read, absent)])
                if values.size >= _ENOUGH:
                    break
        typical = float(np.median(np.abs(values))) if values.size else 0
        stored = store.put(key, {"typical": typical, "whole": bool((values % 1 == 0).all())})
    typical = stored.record["typical"]
    if stored.record["whole"] or typical > 100:
        return False
    if typical < 2:
        return True
    raise InputError(
        f"{name}, band {asset.index}, has values near {typical:.3g}: neither reflectance "
        "(0 to 1) nor DN (0 to 10000). Give --scale, the reflectance of one unit."
    )


def _dark_levels(scene: Scene, extent: Extent, store: Store) -> dict[str, float | None]:
    """How dark the scene gets, in DN, over all ground and over vegetation."""
    # The visible band that is darkest over land. Haze lifts blue at the top of the atmosphere.
    order = ("cirrus", "red", "blue") if scene.sensor != sentinel2.L2A.name else ("blue", "red")
    band = next((name for name in (*order, "green", "swir22") if name in scene.assets), None)
    if band is None:
        return {"floor": None, "vegetation": None}
    layers = [name for name in (band, "scl") if name in scene.assets]
    key = make_key("checks", "dark", [scene.assets[name].content_id for name in layers])
    if stored := store.get(key):
        return stored.record
    reader = Reader(SENSORS[scene.sensor], Grid.of(extent), store)
    patches = Window(0, 0, *extent.shape).squares(_PATCH)
    ground, vegetation = np.zeros(0, np.int16), np.zeros(0, np.int16)
    for share in (0.5, 0.23, 0.77, 0.1, 0.9, 0.37, 0.63):
        patch = patches[int(share * len(patches))]
        values = reader.bands([scene], [band], patch)[0][0]
        ground = np.append(ground, values[values != NODATA])
        if "scl" in layers:
            green = reader.quality([scene], "scl", patch) == _VEGETATION
            vegetation = np.append(vegetation, values[green & (values != NODATA)])
        if len(patches) == 1 or (ground.size and np.percentile(ground, 5) < 800):
            break
    record = {
        "floor": float(np.percentile(ground, 1)) if ground.size else None,
        "vegetation": float(np.percentile(vegetation, 10)) if vegetation.size >= _ENOUGH else None,
        "middle": float(np.median(ground)) if ground.size else None,
    }
    return store.put(key, record).record


def _with_offset(scene: Scene, offset: float, note: str) -> Scene:
    sensor = SENSORS[scene.sensor]
    assets = {
        name: asset if sensor.quality_layer(name) else asset.model_copy(update={"offset": offset})
        for name, asset in scene.assets.items()
    }
    return _noted(scene.model_copy(update={"assets": assets}), note)


def _noted(scene: Scene, note: str) -> Scene:
    return scene.model_copy(update={"notes": (*scene.notes, note)})


def _is_lifted(dark: Mapping[str, Any]) -> bool:
    """No vegetation is this bright, so the offset is still there."""
    return (dark["vegetation"] or 0) >= _STEP and (dark["floor"] or 0) >= 0.8 * _STEP


def _decided(scene: Scene, extent: Extent, stated: Calibration, store: Store) -> Scene | Skipped:
    given = stated_offset(stated, 1 / SCALE)
    if given is not None:
        return _with_offset(scene, given, f"Its offset was set to {given:g} by --offset.")
    dark = _dark_levels(scene, extent, store)
    doubt = "cannot tell whether the offset of 1000 was removed"
    if dark["floor"] is not None and dark["floor"] < 0.8 * _STEP:
        return _with_offset(scene, 0, f"Its metadata {doubt}; its dark pixels show that it was.")
    if _is_lifted(dark):
        return _with_offset(
            scene, sentinel2.OFFSET, f"Its metadata {doubt}; its vegetation shows that it was not."
        )
    reason = (
        f"its metadata {doubt}, and its pixels are too bright to show. Give --offset 0 or --offset "
        "-1000"
    )
    return Skipped(id=scene.id, reason=reason)


def _checked(scene: Scene, extent: Extent, stated: Calibration, store: Store) -> Scene:
    dark = _dark_levels(scene, extent, store)
    floor, middle = dark["floor"] or 0, dark.get("middle") or 0
    if middle < -200 or middle > 2 * SCALE:
        return _noted(
            scene,
            f"Its pixels are near {middle / SCALE:.2f}, which is no reflectance. Check --scale and "
            "--offset.",
        )
    if stated.offset is not None or SENSORS[scene.sensor] not in (
        sentinel2.L1C,
        sentinel2.L2A,
        GENERIC,
    ):
        return scene
    # Without SCL, only a floor just above 1000 is a sign: clouds and deserts lie anywhere above.
    just_above = "scl" not in scene.assets and _STEP <= floor < 1.45 * _STEP
    late_baseline = floor >= _STEP and re.search(r"_N0[4-9]\d\d_", scene.processing)
    if not (_is_lifted(dark) or just_above or late_baseline):
        return scene
    return _noted(
        scene,
        "None of its pixels is darker than 0.1, as when Sentinel-2's offset of 1000 has not been "
        "removed. If it has not, give --offset -1000.",
    )


def settle_values(
    scene: Scene, layers: Collection[str], extent: Extent, stated: Calibration, store: Store
) -> Scene | Skipped:
    """Decide an offset that is in doubt, or calibrate a plain scene and warn if it looks wrong."""
    sensor = SENSORS[scene.sensor]
    try:
        if scene.offset_in_doubt:
            return _decided(scene, extent, stated, store)
        if any(asset.plain for asset in scene.assets.values()):
            wanted = {*layers, *_CHECKED_BANDS} - {each.name for each in sensor.quality}
            own = {
                name: asset
                for name, asset in scene.assets.items()
                if name in wanted and asset.plain
            }
            bands = {
                name: _calibrated(asset, sensor, name, stated, store) for name, asset in own.items()
            }
            scene = scene.model_copy(update={"assets": scene.assets | bands})
    except (ReadError, SceneError) as error:
        return Skipped(id=scene.id, reason=str(error).removeprefix(f"{scene.id}: "))
    with suppress(SceneError):  # reading it for the composite will retry, and name the fault
        return _checked(scene, extent, stated, store) if scene.plain else scene
    return scene
