"""The assess flow: one of the studies, chosen by the options that the job has."""

from typing import Any

from prefect import flow

from cloudfree.flows.tracking import tracked
from cloudfree.jobs.assessment import Assessment
from cloudfree.pipeline import commands


@flow(name="assess", flow_run_name="{job.kind}", persist_result=False)
def assess(job: Assessment) -> dict[str, Any]:
    """Score masks, rank methods, test products on land cover, or estimate areas."""
    return tracked(commands.assess, job)
