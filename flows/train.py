"""The train flow."""

from typing import Any

from prefect import flow

from cloudfree.flows.chunks import ChunkRunner
from cloudfree.flows.naming import run_name
from cloudfree.flows.progress import listener
from cloudfree.flows.situation import situated
from cloudfree.models.registry import classifier
from cloudfree.models.training import reading_job
from cloudfree.tasks.search import search
from cloudfree.tasks.train import fit, publish_models, sample
from cloudfree.trainjob import Training


@flow(name="train", flow_run_name=run_name, persist_result=False)
def train(job: Training) -> dict[str, Any]:
    """Train cloud classifiers, score them on held-out scenes or blocks, and pick the best."""
    job = situated(job)
    listener().stage("Sampling")
    runner = ChunkRunner(search(reading_job(job)))
    drawn = runner.without_failing_scenes(lambda run: sample(run, job))
    drawn["notes"] += [f"Skipped {scene}: {reason}" for scene, reason in runner.failed.items()]

    kinds = dict.fromkeys(classifier(name).kind for name in job.model)
    listener().stage("Fitting", len(kinds))
    fitted = []
    for kind in kinds:
        fitted.append(fit(runner.run, job, kind))
        listener().advance()
    return publish_models(runner.run, job, drawn, fitted)
