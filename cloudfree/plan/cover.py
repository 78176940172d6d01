"""Measuring the cloud cover of a scene that does not state it, for ``--max-cloud``."""

import numpy as np

from cloudfree.errors import InputError, SceneError
from cloudfree.geo.extent import Extent
from cloudfree.geo.grid import Grid, Window
from cloudfree.masks import score
from cloudfree.masks.base import Evidence
from cloudfree.rasters import Reader
from cloudfree.sensors import SENSORS
from cloudfree.sensors.classes import CLOUD, NO_CLASS, THIN_CLOUD
from cloudfree.sensors.scene import Scene, Skipped
from cloudfree.store import Store, make_key

_SIDE = 1024


def with_cloud_cover(scene: Scene, extent: Extent, store: Store) -> Scene | Skipped:
    """Give the scene the share that its quality layer, or else the cloud score, calls cloud."""
    sensor = SENSORS[scene.sensor]
    quality = next((each for each in sensor.quality if each.name in scene.assets), None)
    layers = [quality.name] if quality else score.BANDS
    if not all(layer in scene.assets for layer in layers):
        raise InputError(
            f"--max-cloud needs a cloud cover. {scene.id} states none, and has neither a quality "
            f"layer nor {', '.join(score.BANDS)} to measure it from. Leave --max-cloud out."
        )
    key = make_key("checks", "cover", [scene.assets[layer].content_id for layer in layers])
    if not (stored := store.get(key)):
        reader = Reader(Grid.of(extent), store)
        cloudy = seen = 0
        for window in Window(0, 0, *extent.shape).squares(_SIDE):
            try:
                if quality:
                    classes = quality.classes[reader.quality([scene], quality.name, window)]
                else:
                    evidence = score.cloud_score(reader.bands([scene], layers, window)[0])
                    classes = score.PercentDecision(score.THRESHOLD).classes(Evidence(evidence))
            except SceneError as error:
                return Skipped(id=scene.id, reason=error.reasons[scene.id])
            cloudy += int(np.isin(classes, (CLOUD, THIN_CLOUD)).sum())
            seen += int((classes != NO_CLASS).sum())
        stored = store.put(key, {"percent": 100 * cloudy / seen if seen else 100})
    measure = quality.name if quality else "the cloud score"
    note = f"It states no cloud cover, so --max-cloud went by {measure}."
    return scene.model_copy(
        update={"cloud_cover": stored.record["percent"], "notes": (*scene.notes, note)}
    )
