"""Settling scale and offset where metadata does not: from tags, flags and the pixels."""

import numpy as np

from cloudfree.classes import NODATA, SCALE
from cloudfree.errors import InputError, SceneError
from cloudfree.grid import Lattice, Window
from cloudfree.job import Selection
from cloudfree.locations import file_name
from cloudfree.rasters import Header, Reader, open_raster
from cloudfree.scene import Asset, Extent, Scene, Skipped
from cloudfree.sensors import GENERIC, SENSORS, Sensor, sentinel2
from cloudfree.sources.base import Query
from cloudfree.store import Store, make_key

_OFFSET_TAGS = ("BOA_ADD_OFFSET", "RADIO_ADD_OFFSET")
_VEGETATION = 4  # in SCL
_ENOUGH = 100  # pixels
_PATCH = 256


def stated_offset(job: Selection, scale: float) -> float | None:
    """``--offset`` as reflectance. One or more in size, it is in stored units, or DN for floats."""
    if job.offset is None:
        return None
    return job.offset * (1 / SCALE if scale == 1 else scale) if abs(job.offset) >= 1 else job.offset


def file_calibration(
    asset: Asset, header: Header, sensor: Sensor, layer: str, query: Query
) -> tuple[Asset, str]:
    """Give a plain file's band its scale, offset and fill. Also returns a note, or ""."""
    scale, offset = header.scales[asset.index - 1], header.offsets[asset.index - 1]
    note, fill = "", sensor.fill_of(layer)
    if "CLOUDFREE_VERSION" in header.tags:
        fill = ()
    tagged = next(
        (value for key, value in header.tags.items() if key.upper().startswith(_OFFSET_TAGS)), None
    )
    if query.job.scale:
        scale = query.job.scale
        offset = offset or sensor.offset * np.isclose(scale, sensor.scale)
    elif scale > 1:  # MODIS states its scale as a divisor
        scale = 1 / scale
    elif scale == 1 and _holds_reflectance(asset, header, fill, query.store):
        note = "Its floating-point values were read as reflectance from 0 to 1."
        tagged = None
    elif scale == 1:
        scale, offset = sensor.scale, offset or sensor.offset
    if tagged and not offset:
        offset = float(tagged)
    if abs(offset) >= 1:
        offset *= scale
    given = stated_offset(query.job, scale)
    fields = {"scale": scale, "offset": float(offset if given is None else given), "fill": fill}
    return asset.model_copy(update=fields), note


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
    order = ("cirrus", "red", "blue") if scene.sensor == sentinel2.L1C.name else ("blue", "red")
    band = next((name for name in (*order, "green", "swir22") if name in scene.assets), None)
    if band is None:
        return {"floor": None, "vegetation": None}
    layers = [name for name in (band, "scl") if name in scene.assets]
    key = make_key("checks", "dark", [scene.assets[name].content_id for name in layers])
    if stored := store.get(key):
        return stored.record
    reader = Reader(SENSORS[scene.sensor], Lattice.of(extent), store)
    patches = Window(0, 0, *extent.shape).tiles(_PATCH)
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
    return scene.model_copy(update={"assets": assets, "notes": (*scene.notes, note)})


def settle_offset(scene: Scene, extent: Extent, job: Selection, store: Store) -> Scene | Skipped:
    """Decide an offset that is in doubt, and warn where a plain file's pixels look wrong."""
    if not (scene.offset_in_doubt or scene.plain):
        return scene
    sensor = SENSORS[scene.sensor]
    bands = [asset for name, asset in scene.assets.items() if not sensor.quality_layer(name)]
    given = stated_offset(job, bands[0].scale)
    if given is not None and given != bands[0].offset:
        scene = _with_offset(scene, given, f"Its offset was set to {given:g} by --offset.")
    if given is not None and scene.offset_in_doubt:
        return scene
    try:
        dark = _dark_levels(scene, extent, store)
    except SceneError as error:
        if scene.offset_in_doubt:
            return Skipped(id=scene.id, reason=error.reasons[scene.id])
        return scene  # reading it for the composite will retry, and name the fault
    floor, vegetation, step = dark["floor"], dark["vegetation"], -sentinel2.OFFSET * SCALE
    lifted = vegetation is not None and vegetation >= step and (floor or 0) >= 0.8 * step
    if scene.offset_in_doubt:
        doubt = "Its metadata cannot tell whether the offset of 1000 was removed"
        if floor is not None and floor < 0.8 * step:
            return _with_offset(scene, 0, f"{doubt}; its dark pixels show that it was.")
        if lifted:
            return _with_offset(
                scene,
                sentinel2.OFFSET,
                f"{doubt}; its vegetation shows that it was not, so it was removed here.",
            )
        return Skipped(
            id=scene.id,
            reason=f"{doubt.lower()}, and its pixels are too bright to show. "
            "Give --offset 0 or --offset -1000",
        )
    # Without SCL, only a floor just above 1000 is a sign: clouds and deserts lie anywhere above.
    lifted |= "scl" not in scene.assets and floor is not None and step <= floor < 1.45 * step
    if lifted and given is None and sensor in (sentinel2.L1C, sentinel2.L2A, GENERIC):
        note = (
            "Its darkest pixels are just above 0.1, as when Sentinel-2's offset of 1000 has not "
            "been removed. If it has not, give --offset -1000."
        )
    elif (dark.get("middle") or 0) < -200:
        note = "Most of its pixels are below zero, so its offset looks wrong. Check --offset and --scale."
    else:
        return scene
    return scene.model_copy(update={"notes": (*scene.notes, note)})
