"""Deciding which of the scenes that were found are used."""

from collections.abc import Iterable

from cloudfree.errors import InputError
from cloudfree.geo.extent import Extent
from cloudfree.jobs.composite import Job
from cloudfree.plan import inputs
from cloudfree.plan.cover import with_cloud_cover
from cloudfree.sensors.scene import Scene, Skipped
from cloudfree.sources import Listing
from cloudfree.sources.calibration import Calibration, settle_values
from cloudfree.store import Store


def screen_scenes(
    job: Job,
    listing: Listing,
    bands: list[str],
    layers: list[str],
    store: Store,
    warnings: list[str],
) -> dict[str, Extent]:
    """Move every scene that cannot or should not be used to ``listing.skipped``."""

    def keep(checked: Iterable[Scene | Skipped]) -> None:
        checked, listing.scenes = list(checked), []
        for each in checked:
            listing.add(each)
        inputs.check_faults(
            job, len(listing.scenes) + sum(not s.faulty for s in listing.skipped), listing.skipped
        )

    whole = {scene.id: scene for scene in listing.scenes}
    keep(inputs.with_layers(scene, layers) for scene in listing.scenes)
    try:
        inputs.check_access(job, listing.scenes)
    except InputError as error:
        if not job.dry_run:
            raise
        warnings.append(str(error))
    keep(_under_max_cloud(job, scene) for scene in listing.scenes)
    if not job.dry_run:
        keep(inputs.for_each(listing.scenes, inputs.with_versions))
    located = list(
        zip(listing.scenes, inputs.locate(listing.scenes, bands, store, job.dry_run), strict=True)
    )
    extents = {scene.id: found for scene, found in located if isinstance(found, Extent)}
    keep(found if isinstance(found, Skipped) else scene for scene, found in located)

    def inspected(scene: Scene) -> Scene | Skipped:
        # The checks may look at layers that the job itself does not read.
        full = scene.model_copy(update={"assets": whole[scene.id].assets | scene.assets})
        found = settle_values(
            full, layers, extents[scene.id], Calibration(job.scale, job.offset), store
        )
        if isinstance(found, Scene) and job.max_cloud is not None and found.cloud_cover is None:
            found = with_cloud_cover(found, extents[scene.id], store)
        found = found if isinstance(found, Skipped) else _under_max_cloud(job, found)
        return found if isinstance(found, Skipped) else inputs.with_layers(found, layers)

    if not job.dry_run:
        keep(inputs.for_each(listing.scenes, inspected))
    if not listing.scenes:
        cloudy = [each for each in listing.skipped if each.cloud_cover is not None]
        raise InputError(
            f"No scene was found: --max-cloud {job.max_cloud:g} removed all {len(cloudy)}. "
            f"The clearest has {min(each.cloud_cover or 0 for each in cloudy):.3g}% cloud."
        )
    return {scene.id: extents[scene.id] for scene in listing.scenes}


def _under_max_cloud(job: Job, scene: Scene) -> Scene | Skipped:
    if job.max_cloud is None or scene.cloud_cover is None or scene.cloud_cover <= job.max_cloud:
        return scene
    reason = f"its cloud cover of {scene.cloud_cover:.3g}% is over --max-cloud {job.max_cloud:g}"
    return Skipped(id=scene.id, reason=reason, faulty=False, cloud_cover=scene.cloud_cover)
