"""Why the mask saw nothing of a scene in the region."""

from contextlib import suppress

from cloudfree.errors import SceneError
from cloudfree.sensors.scene import Scene
from cloudfree.sensors.units import NODATA
from cloudfree.steps.observations import Observations
from cloudfree.store import make_key

#: A band is looked at in cells of this many pixels a side, so that an overview can serve.
_CELL = 4


def _has_values(observations: Observations, scene: Scene) -> bool:
    plan, store, tiling = observations.plan, observations.reader.store, observations.masks.tiling
    band = plan.reads[0]
    place = (plan.grid.model_dump(), plan.window, plan.clip)
    key = make_key("checks", "has values", scene.assets[band].content_id, place)
    if stored := store.get(key):
        return stored.record["found"]
    reader, found = observations.nearest.of_cells(_CELL), False
    for window in tiling.chunk_windows:
        cells = window.in_cells(_CELL)
        there = reader.bands([scene], [band], cells)[0][0] != NODATA
        there = there.repeat(_CELL, 0).repeat(_CELL, 1)[window.within(window.aligned(_CELL))]
        if found := bool((there & tiling.clip.inside_or_all(window)).any()):
            break
    return store.put(key, {"found": found}).record["found"]


def why_unseen(observations: Observations, scene: Scene) -> str:
    """Either the scene is empty there, or a layer that the mask reads is."""
    masks = observations.masks.used
    layers = dict.fromkeys(layer for mask in masks for layer in mask.layers or [mask.name])
    with suppress(SceneError):
        if not _has_values(observations, scene):
            return "it has no data in the region"
    return f"the mask found no valid value of {' or of '.join(layers)} where its bands have pixels"
