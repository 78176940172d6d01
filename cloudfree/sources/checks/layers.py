"""Telling a plain file's quality layer by what it holds, since tools name theirs as they like.

The sits package calls Sentinel-2's SCL and Landsat's QA_PIXEL both CLOUD, and others give that name
to a probability or to a mask of 0 and 1.
"""

from collections import defaultdict
from collections.abc import Sequence
from contextlib import suppress
from itertools import islice

import numpy as np

from cloudfree.errors import ReadError
from cloudfree.io.locations import is_url
from cloudfree.io.store import Store
from cloudfree.rasters.values import whole_codes
from cloudfree.sensors import SENSORS, Sensor, codings
from cloudfree.sensors.scene import Scene
from cloudfree.sensors.units import NO_QUALITY
from cloudfree.sources import Listing
from cloudfree.sources.checks.audit import ENOUGH, VISIBLE
from cloudfree.sources.checks.sampling import Sampler
from cloudfree.sources.naming import UNNAMED_CODES

#: Sentinel-2's three are mistaken for each other, and are looked at even under their own names.
_CONFUSED = ("scl", "qa60", "cldprb")
_SCENES, _PATCHES = 8, 3
#: Cloud is at least this many times as bright as the ground beside it.
_BRIGHTER = 2


def _sample(scenes: Sequence[Scene], layer: str, store: Store) -> tuple[np.ndarray, np.ndarray]:
    """(points,) twice: stored codes from all over the dates, and a visible band or NaN."""
    codes, light = [np.empty(0)], [np.empty(0)]
    for scene in scenes[:: -(-len(scenes) // _SCENES)]:
        band = next((scene.assets[name] for name in VISIBLE if name in scene.assets), None)
        with suppress(ReadError), Sampler(store, 0) as sampler:
            for patch in islice(sampler.patches(scene.assets[layer], None), _PATCHES):
                own = sampler.read(scene.assets[layer], patch, codes=True)
                is_binary = band and np.isin(own[np.isfinite(own)], (0, 1, 255)).all()
                light.append(sampler.read(band, patch) if band and is_binary else patch.unread)
                codes.append(own)
    return np.concatenate(codes), np.concatenate(light)


def _binary_coding(codes: np.ndarray, light: np.ndarray) -> str:
    """For a mask of two values, the coding that makes the brighter side cloud. Else nothing."""
    seen = light > 0
    values = np.unique(codes[seen & (codes != NO_QUALITY)])
    if values.tolist() not in ([0, 1], [0, 255], [0, 1, 255]):
        return ""
    zero, other = (light[seen & (codes == value)] for value in values[:2])
    if min(zero.size, other.size) < ENOUGH:
        return ""
    ratio = np.median(other) / np.median(zero)
    if ratio > _BRIGHTER:
        return codings.SET_IS_CLOUD.name
    return codings.SET_IS_CLEAR.name if ratio < 1 / _BRIGHTER else ""


def _layer_of(sensor: Sensor, codes: np.ndarray) -> str | None:
    """The sensor's quality layer that these codes plainly are."""
    telling = codes[~np.isin(codes, (0, 1, 255, NO_QUALITY))]
    if telling.size < ENOUGH:
        return None
    if sensor.quality_layer("qa60") and np.isin(telling, (1024, 2048, 3072)).mean() > 0.9:
        return "qa60"
    if sensor.quality_layer("scl") and telling.max() <= 100:
        # A probability that stays so low has mostly its lowest values.
        if (
            telling.max() <= 11
            and np.isin(codes, range(4, 12)).sum() > np.isin(codes, (1, 2, 3)).sum()
        ):
            is_fmask = telling.max() <= 5 and (codes == 0).mean() > 0.1 and (codes == 1).any()
            return "fmask" if is_fmask else "scl"
        return "cldprb" if np.unique(telling).size > 11 else None
    for quality in sensor.quality[:1]:
        known = [quality, *(codings.CODINGS[name] for name in quality.codings)]
        # A layer that may hold nearly any code is no answer.
        narrow = (each for each in known if each is quality or each.always or each.highest <= 11)
        if any(e.possible.mean() < 0.5 and e.possible[telling].mean() >= 0.9 for e in narrow):
            return quality.name
    return None


def _identified(scenes: Sequence[Scene], layer: str, store: Store) -> tuple[str | None, str]:
    """The layer's true name or None, and its coding if that is not the layer's own."""
    sensor, (stored, light) = SENSORS[scenes[0].sensor], _sample(scenes, layer, store)
    codes = whole_codes(stored)
    if sensor.quality and (coding := _binary_coding(codes, light)):
        return (sensor.quality_layer("qa60") or sensor.quality[0]).name, coding
    return _layer_of(sensor, codes) or (None if layer == UNNAMED_CODES else layer), ""


def _renamed(scene: Scene, layer: str, name: str | None, coding: str) -> Scene:
    assets, notes = dict(scene.assets), scene.notes
    asset = assets.pop(layer).model_copy(update={"coding": coding})
    has_another = any(map(SENSORS[scene.sensor].quality_layer, assets))
    if name and name not in assets:
        assets[name] = asset
        if layer != UNNAMED_CODES:
            held = "a mask of two values" if coding else f"the codes of {name}"
            notes += (f"Its {layer} layer holds {held}, and is read so.",)
    elif not has_another:
        notes += ("Its quality layer holds no codes that cloudfree knows, and is not used.",)
    return scene.model_copy(update={"assets": assets, "notes": notes})


def name_quality_layers(listing: Listing, store: Store) -> None:
    """Give each quality layer of the listing's plain files the name that its codes show."""
    for layer in (*_CONFUSED, UNNAMED_CODES):
        groups = defaultdict(list)
        for scene in (*listing.scenes, *listing.history):
            asset = scene.assets.get(layer)
            if (
                asset
                and asset.plain
                and not asset.coding
                and (layer == UNNAMED_CODES or not is_url(asset.href))
            ):
                groups[scene.sensor].append(scene)
        for scenes in groups.values():
            name, coding = _identified(scenes, layer, store)
            if (name, coding) != (layer, ""):
                new = {scene.id: _renamed(scene, layer, name, coding) for scene in scenes}
                listing.scenes = [new.get(scene.id, scene) for scene in listing.scenes]
                listing.history = [new.get(scene.id, scene) for scene in listing.history]
