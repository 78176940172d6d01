"""Deciding which of the scenes that were found are used, and finding their L1C twins."""

from collections.abc import Iterable, Sequence
from dataclasses import replace

import numpy as np

from cloudfree.errors import InputError, SceneError
from cloudfree.geo.extent import Extent
from cloudfree.geo.grid import Grid, Window
from cloudfree.geo.mgrs import tile_in
from cloudfree.io.store import Store, make_key
from cloudfree.jobs.composite import Job
from cloudfree.methods.masks import TWIN, score
from cloudfree.methods.masks.base import Evidence
from cloudfree.rasters import Reader
from cloudfree.sensors import SENSORS, sentinel2
from cloudfree.sensors.classes import CLOUD, NO_CLASS, THIN_CLOUD
from cloudfree.sensors.scene import Scene, Skipped, are_together
from cloudfree.sources import Listing, Query, find_scenes
from cloudfree.sources.checks import Reading
from cloudfree.steps.plan import checking
from cloudfree.steps.plan.checking import DRY_RUN_SCENES, Checked, check_scenes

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


def screen_scenes(
    job: Job, listing: Listing, bands: Sequence[str], reading: Reading, warnings: list[str]
) -> Checked:
    """Move every scene that cannot or should not be used to ``listing.skipped``."""
    layers = list(reading.layers)

    def keep(checked: Iterable[Scene | Skipped]) -> None:
        checked, listing.scenes = list(checked), []
        for each in checked:
            taken = {"taken": whole[each.id].time.date()}
            listing.add(each.model_copy(update=taken) if isinstance(each, Skipped) else each)
        checking.check_faults(job, len(listing.scenes), listing.skipped)

    # The check and the measure of cloud cover may look at layers that the job does not read.
    whole = {scene.id: scene for scene in listing.scenes}
    keep(checking.with_layers(scene, layers) for scene in listing.scenes)
    most_remote = DRY_RUN_SCENES if job.dry_run else None
    try:
        checking.check_access(job, listing.scenes)
    except InputError as error:
        if not job.dry_run:
            raise
        warnings.append(str(error))
        most_remote = 0
    keep(_under_max_cloud(job, scene) for scene in listing.scenes)
    scenes = [whole[scene.id] for scene in listing.scenes]
    checked = check_scenes(scenes, bands, reading, listing.history, most_remote)
    if checked.questions:
        first, more = checked.questions[0], len(checked.questions) - 1
        raise InputError(f"{first.id}{f' and {more} more' if more else ''}: {first.reason}.")
    keep(checked.found)

    def measured(scene: Scene) -> Scene | Skipped:
        found: Scene | Skipped = scene
        if job.max_cloud is not None and scene.cloud_cover is None and not job.dry_run:
            full = scene.model_copy(update={"assets": whole[scene.id].assets | scene.assets})
            found = with_cloud_cover(full, checked.extents[scene.id], reading.store)
        found = found if isinstance(found, Skipped) else _under_max_cloud(job, found)
        return found if isinstance(found, Skipped) else checking.with_layers(found, layers)

    keep(checking.for_each(listing.scenes, measured, reading.store.limits))
    if not listing.scenes:
        cloudy = [each for each in listing.skipped if each.cloud_cover is not None]
        raise InputError(
            f"No scene was found: --max-cloud {job.max_cloud:g} removed all {len(cloudy)}. "
            f"The clearest has {min(each.cloud_cover or 0 for each in cloudy):.3g}% cloud."
        )
    return replace(
        checked, extents={scene.id: checked.extents[scene.id] for scene in listing.scenes}
    )


def _under_max_cloud(job: Job, scene: Scene) -> Scene | Skipped:
    if job.max_cloud is None or scene.cloud_cover is None or scene.cloud_cover <= job.max_cloud:
        return scene
    reason = f"its cloud cover of {scene.cloud_cover:.3g}% is over --max-cloud {job.max_cloud:g}"
    return Skipped(id=scene.id, reason=reason, faulty=False, cloud_cover=scene.cloud_cover)


def _is_twin(scene: Scene, other: Scene) -> bool:
    agree = all(
        not a or not b or a == b
        for a, b in ((tile_in(scene.id), tile_in(other.id)), (scene.platform, other.platform))
    )
    return agree and are_together(scene.time, other.time)


def add_twins(query: Query, listing: Listing, l1c_source: str | None) -> None:
    """Add the twins' layers to L2A scenes. A mask that needs them says so if there are none."""
    if listing.scenes[0].sensor != sentinel2.L2A.name:
        return
    for_twins = replace(
        query,
        sources=(l1c_source,) if l1c_source else query.sources,
        sensor=sentinel2.L1C,
        sensor_name=sentinel2.L1C.name,
        collections=(),
        band_order=(),
        conditions=(),
        exclusions=(),
    )
    try:
        others = find_scenes(for_twins).scenes
    except InputError:
        if l1c_source:
            raise
        return
    # The same plain files, read as if they were L1C, are no twins.
    own = {asset.href for scene in listing.scenes for asset in scene.assets.values()}
    others = [
        other for other in others if not own & {asset.href for asset in other.assets.values()}
    ]
    for place, scene in enumerate(listing.scenes):
        twins = [other for other in others if _is_twin(scene, other)]
        if twin := max(twins, key=lambda other: (other.processing, other.id), default=None):
            bands = {TWIN + name: asset for name, asset in twin.assets.items() if name != "qa60"}
            listing.scenes[place] = scene.model_copy(update={"assets": scene.assets | bands})
