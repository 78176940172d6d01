"""Download: copy the needed blocks of remote files to the store, and check local files in place."""

from cloudfree.machine.shares import part
from cloudfree.running.naming import chunk_task_name
from cloudfree.running.run import Run
from cloudfree.running.tasks import step
from cloudfree.steps import Batch, classifying, downloading


@step("download", chunk_task_name("download for masks"))
def for_masks(run: Run, batch: Batch) -> None:
    """Fetch what the masks read on these tiles."""
    classifying.download_for_masks(run.workspace, batch)


@step("download", chunk_task_name("download clear blocks"))
def clear_blocks(run: Run, batch: Batch) -> None:
    """Fetch the blocks of these chunks that hold a clear pixel."""
    for chunk in batch:
        with part(1 / len(batch)):
            downloading.download_clear(run.workspace, chunk)
