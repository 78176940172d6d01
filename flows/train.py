"""The train flow: search, sample, fit, publish."""

from typing import Any

from prefect import flow

from cloudfree.flows.tracking import run_name, tracked
from cloudfree.jobs.training import Training
from cloudfree.pipeline import commands


@flow(name="train", flow_run_name=run_name, persist_result=False)
def train(job: Training) -> dict[str, Any]:
    """Train cloud classifiers, score them on held-out passes or blocks, and pick the best."""
    return tracked(commands.train, job)
