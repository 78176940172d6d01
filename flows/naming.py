"""What flow runs are called: by region and dates, which is how an analyst tells them apart."""

import json
from contextlib import suppress
from datetime import UTC
from pathlib import Path

from prefect.runtime import flow_run

from cloudfree.job import Job
from cloudfree.locations import file_name
from cloudfree.plan.periods import scheduled_window
from cloudfree.selection import Selection, is_inline_region


def place_name(job: Selection) -> str:
    """The box, the region's file or ``name`` property, or else the source."""
    if job.bbox:
        return f"{job.bbox.west:g},{job.bbox.south:g} to {job.bbox.east:g},{job.bbox.north:g}"
    if not job.region:
        return file_name(job.source.removesuffix("/catalog.json"))
    if not is_inline_region(job.region):
        return Path(job.region).stem
    with suppress(ValueError, LookupError, TypeError):
        document = json.loads(job.region)
        return str(document.get("features", [document])[0]["properties"]["name"])[:80]
    return "region"


def run_name() -> str:
    """For ``flow_run_name``."""
    job = flow_run.parameters["job"]
    if not isinstance(job, Selection):
        job = Selection.model_validate(
            {key: job[key] for key in job.keys() & Selection.model_fields}
        )
    start, end = job.start, job.end
    if isinstance(job, Job) and job.look_back is not None and not (start or end):
        start, end = scheduled_window(job, flow_run.scheduled_start_time.astimezone(UTC).date())
    days = f"{start or ''}..{end or ''}" if start or end else ""
    return (
        "".join(char for char in f"{place_name(job)} {days}" if char not in "/%&><").strip()
        or "run"
    )
