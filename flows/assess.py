"""The assess flow: one of the studies, chosen by the options that the job has."""

from typing import Any

from prefect import flow

from cloudfree.flows import chain
from cloudfree.flows.composite import composite
from cloudfree.jobs.assessment import Assessment
from cloudfree.report.summary import FINDINGS_CLOSING
from cloudfree.running import progress
from cloudfree.running.chunks import ChunkRunner
from cloudfree.running.lineage import Lineage
from cloudfree.running.resolving import resolve_job
from cloudfree.running.terms import on_its_terms
from cloudfree.steps.masking import mask_key
from cloudfree.tasks import assess as studies
from cloudfree.tasks.search import search


@flow(name="assess", flow_run_name="{job.kind}", persist_result=False)
@on_its_terms
def assess(job: Assessment) -> dict[str, Any]:
    """Score masks, rank methods, test products on land cover, or estimate areas."""
    job = resolve_job(job)
    if job.kind == "methods":
        return composite(job.reading_job())
    if job.kind == "masks":
        runner = ChunkRunner(search(job.reading_job(), closing=FINDINGS_CLOSING))
        runner.for_each_chunk(chain.as_far_as_classify, mask_key, "Classifying")
        comparing = Lineage(*runner.ended.values())
        return runner.scenes.attempt(lambda run: comparing.call(studies.compare_masks, run, job))
    if job.kind == "land cover":
        study, trials = studies.sample_land_cover(job), []
        progress.stage("Fitting", len(job.product) * len(study.kinds))
        with study.out.discarding_drafts():
            for product in range(len(job.product)):
                for kind in study.kinds:
                    trials.append(studies.fit_land_cover(study, product, kind))
                    progress.advance()
            return studies.report_land_cover(study, trials)
    return studies.estimate_areas(job)
