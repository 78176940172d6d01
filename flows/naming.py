"""What flow runs are called."""

from pathlib import Path

from prefect.runtime import flow_run

from cloudfree.job import Selection, is_inline_region
from cloudfree.locations import file_name


def run_name() -> str:
    """The region and the dates, which is how an analyst tells runs apart."""
    given = dict(flow_run.parameters["job"])
    job = Selection.model_validate(
        {key: given[key] for key in given.keys() & Selection.model_fields}
    )
    if job.bbox:
        place = f"{job.bbox.west:g},{job.bbox.south:g} to {job.bbox.east:g},{job.bbox.north:g}"
    elif job.region:
        place = "region" if is_inline_region(job.region) else Path(job.region).stem
    else:
        place = file_name(job.source.removesuffix("/catalog.json"))
    days = f"{job.start or ''}..{job.end or ''}" if job.start or job.end else ""
    return "".join(char for char in f"{place} {days}" if char not in "/%&><").strip() or "run"
