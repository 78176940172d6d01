"""The classify flow."""

from typing import Any

from prefect import flow

from cloudfree.flows.chunks import ChunkRunner
from cloudfree.flows.naming import run_name
from cloudfree.flows.progress import listener
from cloudfree.job import Job, Masking
from cloudfree.steps import Unit
from cloudfree.steps.masking import mask_key
from cloudfree.tasks import chunks
from cloudfree.tasks.publish import publish_classes
from cloudfree.tasks.run import Run
from cloudfree.tasks.search import search


@flow(name="classify", flow_run_name=run_name, persist_result=False)
def classify(job: Masking) -> dict[str, Any]:
    """Write one class raster for each pass."""
    listener().stage("Searching")
    runner = ChunkRunner(search(Job.from_options(job.model_dump(exclude_unset=True))))

    def make_classes(run: Run, unit: Unit) -> None:
        runner.classify_around(run, unit)
        runner.compute(chunks.classes, run, unit)

    runner.work_through(make_classes, mask_key, "Classifying")
    listener().stage("Writing")
    return publish_classes(runner.run, runner.failed)
