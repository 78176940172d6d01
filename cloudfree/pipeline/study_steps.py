"""The steps that learn from labels or are scored against them: those of train and assess."""

from typing import Any

from cloudfree.accuracy.scores import books_of, held_out_scores, withheld
from cloudfree.io.limits import RunLimits
from cloudfree.io.store import Store, Stored
from cloudfree.jobs.assessment import Assessment
from cloudfree.jobs.training import Training
from cloudfree.outputs import models
from cloudfree.outputs.findings import Findings
from cloudfree.outputs.report.summary import FINDINGS_LAST_FILES, publish_findings
from cloudfree.outputs.staging import StagedOutput
from cloudfree.pipeline.run import Run
from cloudfree.pipeline.studies import areas, masks
from cloudfree.pipeline.studies.landcover import Study
from cloudfree.steps import training

#: A study's summary, and what it was written from.
Published = tuple[dict[str, Any], Findings]


def _trained(run: Run, job: Training, kind: str) -> Stored:
    """A model file with its scores, trained if the store lacks it."""
    if stored := run.store.get(training.model_key(run.observations, job, kind)):
        return stored
    model, tested, test, names, leaks = training.fit(run.observations, job, kind)
    labelled_by = next((mask.name for mask in run.masks.used), None)
    scores = held_out_scores(tested, test, names, "its own clusters" if leaks else labelled_by)
    scores = withheld(scores) if leaks else scores
    return training.save(run.observations, job, model, names, scores | books_of(model))


def sample(run: Run, job: Training) -> dict[str, Any]:
    """Draw labelled pixels, and hold some passes or blocks out."""
    record = training.sample(run.observations, job).record
    skipped = [f"Skipped {scene}: {reason}" for scene, reason in run.failed.items()]
    return {"samples": record["samples"], "notes": record["notes"] + skipped}


def fit(run: Run, job: Training, kind: str) -> dict[str, Any]:
    """Fit one model, and score it on what was held out."""
    return _trained(run, job, kind).record


def publish_models(
    run: Run, job: Training, drawn: dict[str, Any], kinds: list[str]
) -> dict[str, Any]:
    """Write the model files."""
    trained = [_trained(run, job, kind) for kind in kinds]
    with (out := run.out).discarding_drafts():
        return models.publish_models(run.plan, job, drawn, trained, out)


def _published(findings: Findings, job: Assessment, out: StagedOutput) -> Published:
    return publish_findings(findings, job.kind, job, out), findings


def compare_masks(run: Run, job: Assessment) -> Published:
    """Score the masks, and map where they disagree."""
    with (out := run.out).discarding_drafts():
        return _published(masks.compare_masks(run.plan, run.masks, run.store, job, out), job, out)


def sample_land_cover(job: Assessment, limits: RunLimits) -> Study:
    """Read the labels, split them by block, and draw the samples that all products share."""
    out = StagedOutput(job.out, limits)
    out.check_free(FINDINGS_LAST_FILES)
    out.check_writable()
    return Study(job, Store(job.store_url, limits), out)


def fit_land_cover(study: Study, product: int, kind: str) -> Any:
    """Train one classifier on one product, score it, and write its map."""
    return study.trial(product, kind)


def compare_products(study: Study, trials: list[Any]) -> Published:
    """Tabulate the trials, and test the differences between products."""
    return _published(study.findings(trials), study.job, study.out)


def estimate_areas(job: Assessment, limits: RunLimits) -> Published:
    """Estimate areas and accuracy, or draw the sample for that."""
    study = areas.design if job.design else areas.estimate
    with (out := StagedOutput(job.out, limits)).discarding_drafts():
        return _published(study(job, Store(job.store_url, limits)), job, out)
