"""The classify flow: search, download, classify, mask, publish."""

from typing import Any

from prefect import flow

from cloudfree.flows import chain
from cloudfree.jobs.composite import Classifying, Job
from cloudfree.running import progress
from cloudfree.running.chunks import ChunkInFlight, ChunkRunner
from cloudfree.running.lineage import Lineage
from cloudfree.running.naming import run_name
from cloudfree.running.terms import on_its_terms
from cloudfree.steps.masking import mask_key
from cloudfree.tasks import mask
from cloudfree.tasks.publish import publish_classes
from cloudfree.tasks.search import search


@flow(name="classify", flow_run_name=run_name, persist_result=False)
@on_its_terms
def classify(job: Classifying) -> dict[str, Any]:
    """Write one class raster for each pass."""
    options = job.model_dump(exclude={"probability"}, exclude_unset=True)
    with progress.whole_stage("Searching"):
        runner = ChunkRunner(search(Job.from_options(options), closing=("classes.json",)))

    def make_classes(chunk: ChunkInFlight) -> None:
        chain.download_for_masks(chunk)
        chain.classify(chunk)
        chunk.compute(mask.classes)

    runner.for_each_chunk(make_classes, mask_key, "Classifying", is_last=True)

    progress.stage("Writing")
    writing = Lineage(*runner.ended.values())
    return writing.call(publish_classes, runner.scenes.run, runner.scenes.failed, job.probability)
