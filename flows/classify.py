"""The classify flow: search, download, classify, mask, publish."""

from typing import Any

from prefect import flow

from cloudfree.flows.tracking import run_name, tracked
from cloudfree.jobs.composite import Classifying
from cloudfree.pipeline import commands


@flow(name="classify", flow_run_name=run_name, persist_result=False)
def classify(job: Classifying) -> dict[str, Any]:
    """Write one class raster for each pass."""
    return tracked(commands.classify, job)
