"""Classify: gather each mask's evidence of cloud and shadow, tile by tile."""

from cloudfree.machine.shares import part
from cloudfree.running.naming import chunk_task_name
from cloudfree.running.run import Run
from cloudfree.running.tasks import step
from cloudfree.steps import Batch, classifying


@step("classify", chunk_task_name("reduce to cells"))
def reduce_to_cells(run: Run, batch: Batch) -> None:
    """Store each pass of these base tiles as cells, for the masks that compare passes."""
    classifying.reduce_to_cells(run.workspace, batch)


@step("classify", chunk_task_name("classify"))
def classify(run: Run, batch: Batch) -> None:
    """Store each mask's evidence for the passes that have none yet."""
    for tile in batch:
        with part(1 / len(batch)):
            classifying.classify(run.workspace, tile)
