"""Classify: gather each mask's evidence of cloud and shadow, tile by tile."""

from cloudfree.running.naming import chunk_task_name, period_task_name
from cloudfree.running.run import Run
from cloudfree.running.tasks import step
from cloudfree.steps import Batch, classifying


@step("classify", chunk_task_name("reduce to cells"))
def reduce_to_cells(run: Run, batch: Batch) -> None:
    """Store the cells of the tiles that a mask is about to learn from."""
    for tile in batch:
        classifying.reduce_to_cells(run.workspace, tile)


@step("classify", period_task_name("fit mask"))
def fit_masks(run: Run, batch: Batch) -> None:
    """Fit the masks that learn from the scenes of the batch's period."""
    for mask in run.workspace.masking.masks:
        if mask.learns:
            classifying.fitted(run.workspace, mask, batch[0].period)


@step("classify", chunk_task_name("classify"))
def classify(run: Run, batch: Batch) -> int:
    """Store each mask's evidence for the passes that have none yet."""
    return sum(classifying.classify(run.workspace, tile) for tile in batch)
