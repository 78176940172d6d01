"""Mask: turn the evidence into the pixels that each pass may give."""

from cloudfree.running.naming import chunk_task_name
from cloudfree.running.run import Run
from cloudfree.running.tasks import step
from cloudfree.steps import Batch, Subset, masking
from cloudfree.steps.enough import choice_for


@step("mask", chunk_task_name("mask"))
def mask(run: Run, batch: Batch) -> None:
    """Threshold, combine and grow the evidence into one bit for each pixel and pass."""
    for chunk in batch:
        masking.make_mask(run.workspace, chunk)
        if enough := run.workspace.plan.job.enough:  # here, since a download holds no core
            choice_for(run.workspace, chunk, enough)


@step("mask", chunk_task_name("classes"))
def classes(run: Run, chunk: Subset) -> None:
    """The same, but keeping each pixel's class, for a class raster."""
    masking.make_classes(run.workspace, chunk)
