"""The composite flow."""

from contextlib import suppress
from typing import Any

from prefect import flow

from cloudfree.accuracy.coverage import Tally
from cloudfree.errors import StoreError
from cloudfree.flows.chunks import ChunkRunner
from cloudfree.flows.naming import run_name
from cloudfree.flows.progress import listener
from cloudfree.flows.train import train
from cloudfree.job import Job
from cloudfree.plan.estimate import describe
from cloudfree.report.summary import Outcome
from cloudfree.steps import Unit
from cloudfree.steps.compositing import chunk_keys, is_stored
from cloudfree.steps.masking import mask_key
from cloudfree.tasks import chunks
from cloudfree.tasks.assess import assess, rank_methods
from cloudfree.tasks.publish import publish, publish_series
from cloudfree.tasks.run import Run
from cloudfree.tasks.search import search
from cloudfree.trainjob import Training


@flow(name="composite", flow_run_name=run_name, persist_result=False)
def composite(job: Job) -> dict[str, Any]:
    """Make cloud-free composites of a region, and measure them."""
    notes = []
    if "trained" in job.mask and not job.dry_run:
        trained = train(Training.within(job))
        masks = tuple(trained["model"] if name == "trained" else name for name in job.mask)
        job, notes = job.model_copy(update={"mask": masks}), trained["warnings"]

    listener().stage("Searching")
    ranking = []
    if job.compare or "auto" in job.rule:
        trial = search(job.with_all_candidates())
        if job.dry_run:
            return describe(trial.space.plan)
        ranking = ChunkRunner(trial).without_failing_scenes(lambda run: rank_methods(run, job))
        masks = (ranking[0]["mask"],) if job.compare else job.mask
        job = job.model_copy(
            update={"mask": masks, "rule": (ranking[0]["rule"],), "compare": False}
        )
    run = search(job)
    if job.dry_run:
        return describe(run.space.plan)

    runner, computed = ChunkRunner(run), set()

    def make_mask(run: Run, unit: Unit) -> None:
        runner.classify_around(run, unit)
        runner.compute(chunks.mask, run, unit)

    if any(rule.uses_clear_share for rule in run.space.rules):  # it ranks passes over all chunks
        runner.work_through(make_mask, mask_key, "Masking")

    def make_chunk(run: Run, unit: Unit) -> dict[str, Any]:
        with suppress(StoreError):  # the tasks below will meet the fault too, and retry
            if is_stored(run.space, unit):
                return chunks.composite(run, unit)
        make_mask(run, unit)
        if run.space.is_remote or not run.space.masks:
            runner.download(run, unit, "clear blocks")
        tally = runner.compute(chunks.composite_anew, run, unit)
        computed.add(unit)
        return tally

    tallies = runner.work_through(make_chunk, chunk_keys, "Compositing")

    listener().stage("Writing")
    outcome = Outcome(
        failed=runner.failed,
        computed=len(computed),
        cached=len(tallies) - len(computed),
        downloaded=runner.downloaded,
    )
    for period in sorted({unit.period for unit in tallies}):
        tally = Tally.of(each for unit, each in tallies.items() if unit.period == period)
        outcome.tallies[period] = tally
        outcome.products += publish(runner.run, period, tally.used)
    if len(outcome.tallies) > 1 or job.stack:
        outcome.series = publish_series(runner.run, outcome.products)
    outcome.ranking = ranking
    outcome.notes += [note for note in notes if note not in run.space.plan.warnings]

    listener().stage("Assessing")
    return assess(runner.run, outcome)
