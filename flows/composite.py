"""The composite flow: search, download, classify, mask, composite, publish, assess."""

from typing import Any

from prefect import flow

from cloudfree.flows.tracking import run_name, tracked
from cloudfree.jobs.composite import Job
from cloudfree.pipeline import commands


@flow(name="composite", flow_run_name=run_name, persist_result=False)
def composite(job: Job) -> dict[str, Any]:
    """Make cloud-free composites of a region, and measure them."""
    return tracked(commands.composite, job)
