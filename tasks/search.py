"""The search task."""

from contextlib import nullcontext

from prefect import get_run_logger

from cloudfree.job import Job
from cloudfree.models.masks import build_masks
from cloudfree.models.rehearsal import compiling_ahead
from cloudfree.plan import make_plan
from cloudfree.products.publishing import check_output
from cloudfree.store import open_store
from cloudfree.tasks.run import Run
from cloudfree.tasks.step import step


@step("search")
def search(job: Job) -> Run:
    """Find the scenes, and plan the grid and the chunks."""
    store = open_store(job.store_url)
    store.prepare()
    if not job.dry_run:
        check_output(job)
    # A local search keeps Python busy, so there is no waiting to fill.
    with compiling_ahead(job) if job.is_remote else nullcontext():
        plan = make_plan(job, store, build_masks)
    logger = get_run_logger()
    logger.info("%d scenes in %d passes", len(plan.extents), len(plan.passes))
    for warning in plan.warnings:
        logger.warning("%s", warning)
    for skipped in plan.skipped:
        if skipped.faulty:
            logger.warning("Skipped %s: %s", skipped.id, skipped.reason)
    return Run.save(plan)
