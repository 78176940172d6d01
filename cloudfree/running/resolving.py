"""Completing a job from its flow run: dates from the schedule, and a folder on the worker."""

import os
import re
from datetime import UTC
from pathlib import Path
from typing import TypeVar

from prefect.context import FlowRunContext
from prefect.runtime import flow_run

from cloudfree.jobs.composite import Job
from cloudfree.jobs.naming import place_name
from cloudfree.jobs.selection import Selection
from cloudfree.plan.periods import scheduled_window
from cloudfree.store import digest
from cloudfree.text.locations import home, is_url, join

AnyJob = TypeVar("AnyJob", bound=Selection)


#: The options of later releases than 0.1.0. A new option belongs here too, or an upgrade would
#: send every schedule to a new folder.
_LATER_OPTIONS = frozenset(
    {"exclude", "history", "like", "max_wait", "qa_codes", "query", "resampling", "store_limit"}
    | {"enough", "stretch", "tile", "visual"}
)


def folder_name(job: Selection) -> str:
    """For a job that names no folder. A series keeps its folder, whatever its dates."""
    unused = _LATER_OPTIONS - job.model_dump(exclude_defaults=True).keys()
    dates = {"start", "end"} if isinstance(job, Job) and job.period != "all" else set()
    undated = job.model_dump(mode="json", exclude=dates | unused)
    return f"{re.sub(r'[^A-Za-z0-9.-]+', '_', place_name(job))[:60]}_{digest(undated)[:8]}"


def resolve_job(job: AnyJob) -> AnyJob:
    """The job with absolute paths, and with its dates if it takes them from a schedule."""
    options = job.model_dump()
    context = FlowRunContext.get()
    deployed = context and context.flow_run and context.flow_run.deployment_id
    # A worker's own folder is a temporary one, and runs for different regions must not share one.
    if deployed and not (is_url(job.out) or Path(job.out).is_absolute()):
        options["out"] = join(
            os.environ.get("CLOUDFREE_OUT") or str(home() / "outputs"),
            folder_name(job) if job.out == "out" else job.out,
        )
    if isinstance(job, Job) and job.look_back is not None and not (job.start or job.end):
        options["start"], options["end"] = scheduled_window(
            job, flow_run.scheduled_start_time.astimezone(UTC).date()
        )
    return job.from_options(job.anchor(options, Path.cwd()))
