"""The composite flow."""

import os
from contextlib import suppress
from itertools import groupby
from typing import Any

from prefect import flow

from cloudfree.accuracy.coverage import Tally
from cloudfree.errors import StoreError
from cloudfree.flows.chunks import ChunkRunner
from cloudfree.flows.cluster import dask_cluster
from cloudfree.flows.naming import run_name
from cloudfree.flows.progress import listener
from cloudfree.flows.situation import situated
from cloudfree.job import Job
from cloudfree.machine import trim_heap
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


def _with_trained_mask(job: Job) -> tuple[Job, list[str]]:
    if "trained" not in job.mask or job.dry_run:
        return job, []
    from cloudfree.flows.train import train  # declaring a flow takes time

    trained = train(Training.within(job))
    masks = tuple(trained["model"] if name == "trained" else name for name in job.mask)
    return job.model_copy(update={"mask": masks}), trained["warnings"]


def _with_best_method(job: Job) -> tuple[Job, list[dict[str, Any]]]:
    if job.dry_run or not (job.compare or "auto" in job.rule):
        return job.with_all_candidates(), []
    trial = ChunkRunner(search(job.with_all_candidates()))
    ranking = trial.without_failing_scenes(lambda run: rank_methods(run, job))
    masks = (ranking[0]["mask"],) if job.compare else job.mask
    return job.model_copy(
        update={"mask": masks, "rule": (ranking[0]["rule"],), "compare": False}
    ), ranking


def _composite_chunks(runner: ChunkRunner) -> Outcome:
    computed = set()

    def make_chunk(run: Run, unit: Unit) -> dict[str, Any]:
        with suppress(StoreError):  # the tasks below will meet the fault too, and retry
            if is_stored(run.space, unit):
                return chunks.composite(run, unit)
        runner.mask(run, unit)
        runner.download(run, (unit,), "clear blocks")
        tally = runner.compute(chunks.composite_anew, run, unit)
        computed.add(unit)
        return tally

    # Such a rule ranks the passes over all chunks.
    if any(rule.uses_clear_share for rule in runner.run.space.rules):
        runner.work_through(runner.mask, mask_key, "Masking")
    tallies = runner.work_through(make_chunk, chunk_keys, "Compositing")
    outcome = Outcome(runner.failed, len(computed), len(tallies) - len(computed), runner.downloaded)
    for period, units in groupby(tallies, lambda unit: unit.period):
        outcome.tallies[period] = Tally.of(tallies[unit] for unit in units)
    return outcome


@flow(name="composite", flow_run_name=run_name, persist_result=False)
def composite(job: Job) -> dict[str, Any]:
    """Make cloud-free composites of a region, and measure them."""
    job, notes = _with_trained_mask(situated(job))

    listener().stage("Searching")
    job, ranking = _with_best_method(job)
    run = search(job)
    if job.dry_run:
        return describe(run.space.plan)

    with dask_cluster(job.dask or os.environ.get("CLOUDFREE_DASK")) as cluster:
        runner = ChunkRunner(run, cluster)
        outcome = _composite_chunks(runner)
    run, outcome.ranking = runner.run, ranking
    outcome.notes += [note for note in notes if note not in run.space.plan.warnings]

    try:
        listener().stage("Writing")
        for period, tally in outcome.tallies.items():
            outcome.products += publish(run, period, tally.used)
        if len(outcome.tallies) > 1 or job.stack:
            outcome.series = publish_series(run, outcome.products)
        listener().stage("Assessing")
        trim_heap()
        return assess(run, outcome)
    finally:
        run.out.discard()
