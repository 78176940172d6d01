"""Composite: reduce a chunk's clear observations to one value a pixel and band."""

from typing import Any

from cloudfree.running.naming import chunk_task_name, series_task_name
from cloudfree.running.run import Run
from cloudfree.running.tasks import step
from cloudfree.steps import Batch, Subset, compositing, series
from cloudfree.steps.keys import chunk_keys
from cloudfree.store import digest


def _cache_key(context: Any, parameters: dict[str, Any]) -> str:
    run = parameters["run"]
    with run.at_work():
        keys = chunk_keys(run.workspace, parameters["chunk"])
    return f"cloudfree-{digest(run.store, keys.count, keys.images)}"


@step(
    "composite",
    chunk_task_name("composite"),
    cache_key_fn=_cache_key,
    persist_result=True,
    result_serializer="json",
)
def composite(run: Run, chunk: Subset) -> dict[str, Any]:
    """Reduce the clear observations by each rule. Returns the chunk's tally."""
    return compositing.composite(run.workspace, chunk)


@step("composite", chunk_task_name("composite"))
def composite_batch(run: Run, batch: Batch) -> None:
    """Composite several small chunks."""
    for chunk in batch:
        compositing.composite(run.workspace, chunk)


@step("composite", series_task_name("composite"))
def composite_series(run: Run, batch: Batch) -> None:
    """Composite these periods of one window, with their fits through time, from one read."""
    series.composite_series(run.workspace, batch)


#: Prefect's cache does not notice that an object has left the store, so the caller looks first.
composite_anew = composite.with_options(refresh_cache=True)
