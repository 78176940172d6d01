"""What a flow run adds to a job: its name, dates from the schedule, and a folder on the worker."""

import os
import re
from collections.abc import Callable
from datetime import UTC
from pathlib import Path
from typing import Any, TypeVar

from prefect.context import FlowRunContext
from prefect.runtime import flow_run

from cloudfree.io.folder import Folder
from cloudfree.io.limits import RunLimits
from cloudfree.io.locations import home, is_url, join
from cloudfree.jobs.composite import Job
from cloudfree.jobs.naming import place_name
from cloudfree.jobs.selection import Selection
from cloudfree.outputs.folder_names import folder_for
from cloudfree.pipeline.commands import run_command
from cloudfree.pipeline.run import limits_of
from cloudfree.pipeline.runner import Runner
from cloudfree.pipeline.steps import with_dates
from cloudfree.tasks.launching import Launch, this_launch
from cloudfree.tasks.runner import PrefectRunner

AnyJob = TypeVar("AnyJob", bound=Selection)


def _scheduled(job: AnyJob) -> AnyJob:
    today = flow_run.scheduled_start_time.astimezone(UTC).date()
    return with_dates(job, today) if isinstance(job, Job) else job  # type: ignore[return-value]


def run_name() -> str:
    """For ``flow_run_name``: the region and the dates."""
    job = flow_run.parameters["job"]
    if not isinstance(job, Selection):
        job = Selection.model_validate(
            {key: job[key] for key in job.keys() & Selection.model_fields}
        )
    job = _scheduled(job)
    days = f"{job.start or ''}..{job.end or ''}" if job.start or job.end else ""
    return re.sub("[/%&><]", "", f"{place_name(job)} {days}").strip() or "run"


def _with_folder(job: AnyJob, limits: RunLimits) -> AnyJob:
    """A worker's own folder is temporary, and runs for different regions must not share one."""
    context = FlowRunContext.get()
    deployed = context and context.flow_run and context.flow_run.deployment_id
    if not deployed or is_url(job.out) or Path(job.out).is_absolute():
        return job
    root = os.environ.get("CLOUDFREE_OUT") or str(home() / "outputs")
    name = (
        folder_for(job, Folder(root, "output folder", limits).at_first_contact())
        if job.out == "out"
        else job.out
    )
    return job.model_copy(update={"out": join(root, name)})


def tracked(command: Callable[[AnyJob, Runner], dict[str, Any]], job: AnyJob) -> dict[str, Any]:
    """Run a command of the pipeline within this flow run."""
    launch = this_launch() or Launch(limits_of(job))
    job = _scheduled(_with_folder(job, launch.limits))
    launch.summary = run_command(command, job, PrefectRunner(launch.limits))
    return launch.summary
