"""The train flow: search, sample, fit, publish."""

from typing import Any

from prefect import flow

from cloudfree.jobs.training import Training
from cloudfree.models.registry import classifier
from cloudfree.running import progress
from cloudfree.running.naming import run_name
from cloudfree.running.resolving import resolve_job
from cloudfree.running.skipping import SceneSkipper
from cloudfree.running.terms import on_its_terms
from cloudfree.steps.training import reading_job
from cloudfree.tasks.search import search
from cloudfree.tasks.train import fit, publish_models, sample


@flow(name="train", flow_run_name=run_name, persist_result=False)
@on_its_terms
def train(job: Training) -> dict[str, Any]:
    """Train cloud classifiers, score them on held-out passes or blocks, and pick the best."""
    job = resolve_job(job)
    progress.stage("Sampling")
    scenes = SceneSkipper(search(reading_job(job), closing=("training.json",)))
    drawn = scenes.attempt(lambda run: sample(run, job))
    drawn["notes"] += [f"Skipped {scene}: {reason}" for scene, reason in scenes.failed.items()]

    kinds = dict.fromkeys(classifier(name).kind for name in job.model)
    progress.stage("Fitting", len(kinds))
    fitted = []
    for kind in kinds:
        fitted.append(fit(scenes.run, job, kind))
        progress.advance()
    return publish_models(scenes.run, job, drawn, fitted)
