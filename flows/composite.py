"""The composite flow: search, download, classify, mask, composite, publish, assess."""

from contextlib import suppress
from typing import Any

from prefect import flow

from cloudfree.flows import chain
from cloudfree.flows.choosing import with_best_method, with_trained_mask
from cloudfree.jobs.composite import Job
from cloudfree.plan.estimate import describe
from cloudfree.products.staging import OvertakenError
from cloudfree.report.summary import CLOSING
from cloudfree.running import progress
from cloudfree.running.batches import period_batches
from cloudfree.running.chunks import ChunkInFlight
from cloudfree.running.lineage import Lineage
from cloudfree.running.missing import Chains, make_missing_chunks
from cloudfree.running.naming import run_name
from cloudfree.running.resolving import resolve_job
from cloudfree.running.terms import on_its_terms
from cloudfree.tasks.assess import assess, calibrate_errors
from cloudfree.tasks.publish import publish, publish_pictures
from cloudfree.tasks.search import search


@flow(name="composite", flow_run_name=run_name, persist_result=False)
@on_its_terms
def composite(job: Job) -> dict[str, Any]:
    """Make cloud-free composites of a region, and measure them."""
    job, warnings = with_trained_mask(resolve_job(job))

    job, ranking = with_best_method(job)
    with progress.whole_stage("Searching"):
        run = search(job, assessed=True, closing=CLOSING)
    if job.dry_run:
        return describe(run.workspace.plan)

    def make_chunk(chunk: ChunkInFlight) -> dict[str, Any]:
        with chunk.fetching_ahead():
            chain.download_for_masks(chunk)
            chain.classify(chunk)
            chain.mask(chunk)
        chain.download_clear_blocks(chunk)
        return chain.composite(chunk)

    # A fit through time takes the same steps, but masks every period before it composites any.
    chains = Chains(
        make_chunk,
        chain.from_cache,
        chain.as_far_as_mask,
        chain.series,
        chain.composite,
        chain.whole_batch,
    )
    run, outcome = make_missing_chunks(run, chains)
    outcome.notes, outcome.ranking = warnings, ranking
    composited = outcome.last_tasks
    if job.fits_through_time:
        progress.stage("Calibrating errors")
        calibrating = Lineage(*composited.values())
        outcome.calibrations = calibrating.call(calibrate_errors, run, outcome)
        composited = dict.fromkeys(composited, calibrating.last)

    def write_and_assess() -> dict[str, Any]:
        progress.stage("Writing")
        outcome.products, written = [], []
        for periods in period_batches(run.workspace.plan, outcome.tallies):
            writing = Lineage(*(composited[period] for period in periods))
            outcome.products += writing.call(publish, run, periods, outcome)
            written.append(writing.last)
        closing = Lineage(*written)
        closing.call(publish_pictures, run, outcome)

        progress.stage("Assessing")
        return closing.call(assess, run, outcome)

    with run.out.discarding_drafts():
        # Files that were found in place are not written again, unless another run replaces them.
        with suppress(OvertakenError):
            return write_and_assess()
        return write_and_assess()
