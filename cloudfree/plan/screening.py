"""Deciding which of the scenes that were found are used."""

from collections.abc import Iterable, Sequence
from dataclasses import replace

from cloudfree.checks import Reading
from cloudfree.errors import InputError
from cloudfree.jobs.composite import Job
from cloudfree.plan import inputs
from cloudfree.plan.checking import DRY_RUN_SCENES, Checked, check_scenes
from cloudfree.plan.cover import with_cloud_cover
from cloudfree.sensors.scene import Scene, Skipped
from cloudfree.sources import Listing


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
        inputs.check_faults(job, len(listing.scenes), listing.skipped)

    # The check and the measure of cloud cover may look at layers that the job does not read.
    whole = {scene.id: scene for scene in listing.scenes}
    keep(inputs.with_layers(scene, layers) for scene in listing.scenes)
    most_remote = DRY_RUN_SCENES if job.dry_run else None
    try:
        inputs.check_access(job, listing.scenes)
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
        raise InputError(f"{first.id}{f' and {more} more' * bool(more)}: {first.reason}.")
    keep(checked.found)

    def measured(scene: Scene) -> Scene | Skipped:
        found: Scene | Skipped = scene
        if job.max_cloud is not None and scene.cloud_cover is None and not job.dry_run:
            full = scene.model_copy(update={"assets": whole[scene.id].assets | scene.assets})
            found = with_cloud_cover(full, checked.extents[scene.id], reading.store)
        found = found if isinstance(found, Skipped) else _under_max_cloud(job, found)
        return found if isinstance(found, Skipped) else inputs.with_layers(found, layers)

    keep(inputs.for_each(listing.scenes, measured, reading.store.limits))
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
