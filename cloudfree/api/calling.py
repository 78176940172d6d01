"""Running a finished job, for the command line and for Python alike."""

from datetime import UTC, datetime
from importlib import import_module
from typing import Any

from cloudfree.jobs.composite import Job
from cloudfree.jobs.options import Options
from cloudfree.service import embedded


def import_flow(flow: str) -> Any:
    """The embedded server, if it will be needed, starts meanwhile."""
    if embedded.surely_needed():
        embedded.embedded_server()
    return getattr(import_module(f"cloudfree.flows.{flow}"), flow)


def plan_here(job: Job) -> Any:
    """The ``Plan`` that the composite flow would make now, with no Prefect server."""
    from cloudfree.plan import make_plan
    from cloudfree.plan.periods import scheduled_window
    from cloudfree.store import open_store

    if job.look_back is not None and not (job.start or job.end):
        start, end = scheduled_window(job, datetime.now(UTC).date())
        job = job.model_copy(update={"start": start, "end": end})
    return make_plan(job.with_all_candidates(), open_store(job.store_url), assessed=True)


def run(flow: str, job: Options, verbose: bool = False) -> dict[str, Any]:
    """A dry run needs no Prefect server, and leaves no record on one."""
    if isinstance(job, Job) and job.dry_run:
        from cloudfree.plan.estimate import describe

        return describe(plan_here(job))
    imported = import_flow(flow)
    from cloudfree.service.launch import launch

    return launch(imported, job, verbose)
