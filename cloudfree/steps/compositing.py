"""Composite: reduce a chunk's clear observations by each rule, and store the results."""

from typing import Any

from cloudfree.steps.estimating import correct_gaps
from cloudfree.steps.keys import are_stored, chunk_keys, own_keys
from cloudfree.steps.reducing import reduce_chunk
from cloudfree.steps.results import store_results
from cloudfree.steps.series import composite_series
from cloudfree.steps.tiling import Subset
from cloudfree.steps.workspace import Workspace
from cloudfree.store import Stored


def is_stored(workspace: Workspace, chunk: Subset) -> bool:
    """Whether the chunk needs no more work."""
    return are_stored(workspace, chunk_keys(workspace, chunk))


def is_read(workspace: Workspace, chunk: Subset) -> bool:
    """Whether the chunk needs no scene to be read, though its gaps may still need correcting."""
    return are_stored(workspace, own_keys(workspace, chunk))


def composite(workspace: Workspace, chunk: Subset) -> dict[str, Any]:
    """Store whatever the chunk lacks, and return its tally."""
    keys, store = chunk_keys(workspace, chunk), workspace.store
    while True:
        rules = [rule for rule in workspace.rules if not store.has(keys.images[rule.name])]
        if not rules and store.has(keys.sample) and (counted := store.get(keys.count)):
            return counted.record["tally"]
        if not workspace.plan.job.fits_through_time:
            return store_results(workspace, chunk, rules, reduce_chunk(workspace, chunk, rules))
        if not is_read(workspace, chunk):
            composite_series(workspace, [chunk])
        if workspace.plan.job.fill == "estimate":
            correct_gaps(workspace, chunk)


def load(workspace: Workspace, chunk: Subset, key: str) -> Stored:
    """One of the chunk's objects, made again if it is gone or damaged."""
    while not (stored := workspace.store.get(key)):
        composite(workspace, chunk)
    return stored
