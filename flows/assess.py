"""The assess flow."""

from typing import Any

from prefect import flow

from cloudfree.assessjob import Assessment
from cloudfree.flows.chunks import ChunkRunner
from cloudfree.flows.composite import composite
from cloudfree.flows.progress import listener
from cloudfree.flows.situation import situated
from cloudfree.models.registry import classifier
from cloudfree.steps.masking import mask_key
from cloudfree.tasks import studies
from cloudfree.tasks.search import search


@flow(name="assess", flow_run_name="{job.kind}", persist_result=False)
def assess(job: Assessment) -> dict[str, Any]:
    """Score masks, rank methods, test products on land cover, or estimate areas."""
    job = situated(job)
    if job.kind == "methods":
        return composite(job.reading_job())
    if job.kind == "masks":
        runner = ChunkRunner(search(job.reading_job()))
        runner.work_through(runner.classify_around, mask_key, "Classifying")
        return runner.without_failing_scenes(lambda run: studies.compare_masks(run, job))
    if job.kind == "land cover":
        kinds = dict.fromkeys(classifier(name).kind for name in job.model)
        study, trials = studies.sample_land_cover(job), []
        listener().stage("Fitting", len(job.product) * len(kinds))
        for product in range(len(job.product)):
            for kind in kinds:
                trials.append(studies.fit_land_cover(study, product, kind))
                listener().advance()
        return studies.report_land_cover(study, trials)
    return studies.estimate_areas(job)
