"""Making the chunks that the store lacks, and adding up what all chunks came to."""

import os
from collections.abc import Callable, Sequence
from contextlib import suppress
from dataclasses import asdict, replace
from functools import partial
from itertools import groupby
from typing import Any, NamedTuple

from cloudfree.accuracy.coverage import Tally
from cloudfree.errors import StoreError
from cloudfree.machine.threads import Pool
from cloudfree.report.summary import Outcome
from cloudfree.running import story
from cloudfree.running.chunks import ChunkInFlight, ChunkRunner
from cloudfree.running.cluster import dask_cluster
from cloudfree.running.run import Run
from cloudfree.steps import Batch, Subset, Workspace
from cloudfree.steps.compositing import composite, is_read, is_stored
from cloudfree.steps.keys import ChunkKeys, chunk_keys, own_keys
from cloudfree.steps.masking import mask_key

_LOOKING = 8  # threads that ask the store what it has


class Chains(NamedTuple):
    """The ways through the tasks. Those that finish a chunk return its tally."""

    #: From the scenes to the finished chunk, and from a chunk that the store has whole.
    whole: Callable[[ChunkInFlight], dict[str, Any]]
    from_cache: Callable[[ChunkInFlight], dict[str, Any]]
    as_far_as_mask: Callable[[ChunkInFlight], None]
    #: From the masks through these chunks of one window, and from there to a finished chunk.
    series: Callable[[ChunkInFlight, Batch], None]
    after_series: Callable[[ChunkInFlight], dict[str, Any]]
    #: From the scenes to the finished chunks of its whole batch.
    whole_batch: Callable[[ChunkInFlight], None]


def _holds(test: Callable[[Workspace, Subset], bool], workspace: Workspace, chunk: Subset) -> bool:
    with suppress(StoreError):  # the tasks will meet the fault too, and retry
        return test(workspace, chunk)
    return False


def _unread(workspace: Workspace, chunks: Sequence[Subset]) -> Batch:
    with Pool(_LOOKING, "look") as pool:
        read = pool.map(partial(_holds, is_read, workspace), chunks)
        return tuple(chunk for chunk, found in zip(chunks, read, strict=True) if not found)


def _read_series(runner: ChunkRunner, chains: Chains) -> set[Subset]:
    """Mask all that the missing chunks read, and then make them window by window."""
    workspace, made = runner.scenes.run.workspace, set[Subset]()
    tiling, first = workspace.tiling, workspace.plan.made[0]
    missing = _unread(workspace, tiling.all_chunks())
    masked = sorted({each for chunk in missing for each in tiling.around(chunk)})
    runner.for_each_chunk(chains.as_far_as_mask, mask_key, "Masking", masked)

    def make(chunk: ChunkInFlight) -> None:
        if own := _unread(chunk.run.workspace, tiling.series(chunk.subset.window)):
            chains.series(chunk, own)
            made.update(own)
        runner.needs.finish(chunk.run.workspace, tiling.series(chunk.subset.window))

    def keys(now: Workspace, chunk: Subset) -> list[ChunkKeys]:
        return [own_keys(now, each) for each in tiling.series(chunk.window)]

    runner.for_each_chunk(
        make, keys, "Fitting through time", tiling.chunks(first) if missing else []
    )
    return made


def make_missing_chunks(run: Run, chains: Chains) -> tuple[Run, Outcome]:
    """Make each chunk that the store lacks, and take the others from the cache.

    The run that is returned leaves out the scenes that could not be read.
    """
    job, computed = run.workspace.plan.job, set[Subset]()

    def tally_of(chunk: ChunkInFlight) -> dict[str, Any]:
        if chunk.subset not in computed and _holds(is_stored, chunk.run.workspace, chunk.subset):
            return chains.from_cache(chunk)
        if runner.pace.in_batches:
            computed.add(chunk.subset)
            unknown = [each for each in chunk.batch if each not in computed]
            computed.update([e for e in unknown if not _holds(is_stored, chunk.run.workspace, e)])
            chains.whole_batch(replace(chunk, batch=tuple(e for e in chunk.batch if e in computed)))
            return composite(chunk.run.workspace, chunk.subset)  # only reads the tally
        tally = chains.after_series(chunk) if job.fits_through_time else chains.whole(chunk)
        computed.add(chunk.subset)
        return tally

    with dask_cluster(job.dask or os.environ.get("CLOUDFREE_DASK"), run) as cluster:
        runner = ChunkRunner(run, cluster)
        # Such a rule ranks the passes over the whole region.
        if any(rule.uses_clear_share for rule in run.workspace.rules):
            runner.for_each_chunk(chains.as_far_as_mask, mask_key, "Masking")
        elif runner.pace.masks_first and not job.fits_through_time:
            missing = _unread(run.workspace, run.workspace.tiling.all_chunks())
            runner.for_each_chunk(chains.as_far_as_mask, mask_key, "Masking", missing)
            runner.needs.is_masked = True
        if job.fits_through_time:
            computed |= _read_series(runner, chains)
        with runner.ahead:
            tallies = runner.for_each_chunk(tally_of, chunk_keys, "Compositing", is_last=True)
    cached = len(tallies) - len(computed)
    story.tell_chunks(len(computed), cached, runner.scenes.failed)
    outcome = Outcome(runner.scenes.failed, len(computed), cached)
    untouched = asdict(Tally([run.workspace.tiling.untouched_pixels]))
    for period, chunks in groupby(tallies, lambda chunk: chunk.period):
        own = list(chunks)
        outcome.tallies[period] = Tally.of([untouched, *(tallies[chunk] for chunk in own)])
        outcome.last_tasks[period] = runner.last_tasks(own)
    return runner.scenes.run, outcome
