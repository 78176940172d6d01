"""Search: find the job's scenes, and plan the work."""

from contextlib import nullcontext

from cloudfree.jobs.composite import Job
from cloudfree.plan import make_plan
from cloudfree.products.publishing import check_output
from cloudfree.running import story
from cloudfree.running.disk import fit_to_disks
from cloudfree.running.run import Run
from cloudfree.running.tasks import step
from cloudfree.running.warm_up import compiling_ahead
from cloudfree.store import open_store
from cloudfree.store.allowance import current_allowance


@step("search")
def search(job: Job, assessed: bool = False, closing: tuple[str, ...] = ()) -> Run:
    """Find and check the scenes, and plan the grid and the chunks. A verdict needs history too.

    ``closing`` names the files that the run will write last, which must not be the user's.
    """
    store = open_store(job.store_url)
    store.prepare()
    if not job.dry_run:
        check_output(job, closing)
    # A local search keeps Python busy, so there is no waiting to fill.
    with compiling_ahead(job) if job.is_remote else nullcontext():
        plan = make_plan(job, store, assessed)
    if not job.dry_run and (allowance := current_allowance()):
        fit_to_disks(plan, allowance, writes_images=assessed)
    story.tell_plan(plan)
    return Run.save(plan)
