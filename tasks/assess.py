"""Assess: measure a composite, rank methods, and make the studies that need labels."""

from typing import Any

from cloudfree.accuracy.calibration import calibrate
from cloudfree.accuracy.findings import Findings
from cloudfree.accuracy.ranking import rank
from cloudfree.accuracy.studies import areas, masks
from cloudfree.accuracy.studies.landcover import Study
from cloudfree.jobs.assessment import Assessment
from cloudfree.jobs.composite import Job
from cloudfree.machine.resources import trim_heap
from cloudfree.plan.methods import build_masks
from cloudfree.products.staging import StagedOutput
from cloudfree.report.summary import (
    FINDINGS_CLOSING,
    Outcome,
    conclude,
    plan_record_key,
    publish_findings,
)
from cloudfree.running import artifacts, story
from cloudfree.running.run import Run
from cloudfree.running.tasks import step


@step("assess")
def assess(run: Run, outcome: Outcome) -> dict[str, Any]:
    """Measure the result, write the report and the summary, and show them as artifacts."""
    trim_heap()
    workspace = run.workspace
    summary, scenes = conclude(workspace, run.out, outcome)
    workspace.store.put(plan_record_key(summary), {"plan": run.plan, "without": run.without})
    faulty = (each.id for each in workspace.plan.skipped if each.faulty)
    story.tell_result(summary, told=(*workspace.plan.warnings, *faulty, *outcome.failed))
    artifacts.show_products(workspace, outcome.products)
    artifacts.show_summary(summary, scenes)
    return summary


@step("assess", "calibrate errors")
def calibrate_errors(run: Run, outcome: Outcome) -> dict[int, dict[str, Any]]:
    """Hide values that were seen, and measure by them how wrong the estimates are."""
    with_gaps = [period for period, tally in outcome.tallies.items() if tally.estimated]
    return calibrate(run.workspace, with_gaps)


@step("assess", "rank methods")
def rank_methods(run: Run, job: Job) -> list[dict[str, Any]]:
    """Try each mask and rule on a sample. ``run`` is planned with all, and ``job`` is as given."""
    workspace = run.workspace
    candidates = {",".join(job.mask): workspace.masking.masks}
    if job.compare:
        candidates = {name: build_masks([name], workspace.plan.mask_setup()) for name in job.mask}
    ranking = rank(workspace, candidates)
    artifacts.show_ranking(ranking)
    return ranking


def _published(findings: Findings, job: Assessment, out: StagedOutput) -> dict[str, Any]:
    summary = publish_findings(findings, job.kind, job, out)
    artifacts.show_findings(findings, summary["report"])
    return summary


@step("assess", "compare masks")
def compare_masks(run: Run, job: Assessment) -> dict[str, Any]:
    """Score the masks, and map where they disagree."""
    with (out := run.out).discarding_drafts():
        return _published(masks.compare_masks(run.workspace, job, out), job, out)


@step("sample", "sample land cover")
def sample_land_cover(job: Assessment) -> Study:
    """Read the labels, split them by block, and draw the samples that all products share."""
    out = StagedOutput(job.out)
    out.check_free(FINDINGS_CLOSING)
    out.check_writable()
    return Study(job)


@step("fit", lambda parameters: f"fit {parameters['kind']} on product {parameters['product'] + 1}")
def fit_land_cover(study: Study, product: int, kind: str) -> Any:
    """Train one classifier on one product, score it, and write its map."""
    return study.trial(product, kind)


@step("assess", "compare products")
def report_land_cover(study: Study, trials: list[Any]) -> dict[str, Any]:
    """Tabulate the trials, and test the differences between products."""
    return _published(study.findings(trials), study.job, study.out)


@step("assess", "{job.kind}")
def estimate_areas(job: Assessment) -> dict[str, Any]:
    """Estimate areas and accuracy, or draw the sample for that."""
    with (out := StagedOutput(job.out)).discarding_drafts():
        return _published(areas.design(job) if job.design else areas.estimate(job), job, out)
