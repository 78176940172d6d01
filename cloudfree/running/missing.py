"""Making the chunks that the store lacks, and adding up what all chunks came to."""

import os
from collections.abc import Callable
from contextlib import suppress
from itertools import groupby
from typing import Any

from cloudfree.accuracy.coverage import Tally
from cloudfree.errors import StoreError
from cloudfree.report.summary import Outcome
from cloudfree.running.chunks import ChunkInFlight, ChunkRunner
from cloudfree.running.cluster import dask_cluster
from cloudfree.running.run import Run
from cloudfree.steps.compositing import chunk_keys, is_stored
from cloudfree.steps.masking import mask_key

#: Takes a chunk through some tasks, and returns its tally.
Chain = Callable[[ChunkInFlight], dict[str, Any]]


def make_missing_chunks(
    run: Run, make: Chain, from_cache: Chain, make_mask: Callable[[ChunkInFlight], None]
) -> tuple[Run, Outcome]:
    """Call ``make`` for each chunk that the store lacks, and ``from_cache`` for the others.

    The run that is returned leaves out the scenes that could not be read.
    """
    computed = set()

    def tally_of(chunk: ChunkInFlight) -> dict[str, Any]:
        with suppress(StoreError):  # the tasks will meet the fault too, and retry
            if is_stored(chunk.run.workspace, chunk.subset):
                return from_cache(chunk)
        tally = make(chunk)
        computed.add(chunk.subset)
        return tally

    with dask_cluster(run.workspace.plan.job.dask or os.environ.get("CLOUDFREE_DASK")) as cluster:
        runner = ChunkRunner(run, cluster)
        # Such a rule ranks the passes over the whole region.
        if any(rule.uses_clear_share for rule in run.workspace.rules):
            runner.for_each_chunk(make_mask, mask_key, "Masking")
        tallies = runner.for_each_chunk(tally_of, chunk_keys, "Compositing")
    cached = len(tallies) - len(computed)
    outcome = Outcome(runner.scenes.failed, len(computed), cached, runner.downloaded)
    for period, chunks in groupby(tallies, lambda chunk: chunk.period):
        outcome.tallies[period] = Tally.of(tallies[chunk] for chunk in chunks)
    return runner.scenes.run, outcome
