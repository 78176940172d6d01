"""The Python API. It takes the same job as the command line, and returns the same summary."""

from datetime import UTC, datetime
from importlib import import_module
from typing import Any

from cloudfree.jobs.assessment import Assessment
from cloudfree.jobs.composite import Classifying, Job
from cloudfree.jobs.files import JobLike, build_job
from cloudfree.jobs.options import Options
from cloudfree.jobs.training import Training
from cloudfree.service import embedded


def composite(job: JobLike = None, /, **options: Any) -> dict[str, Any]:
    """Make a composite, and return the summary that is also saved as ``summary.json``.

    ``job`` is a ``Job``, a mapping or the path of a job file, and ``options`` override it:
    ``composite(source="scenes/", bands=["red", "nir"], rule="p40")``. Raises ``InputError`` for a
    wrong job, and ``CloudfreeError`` for a run that failed.
    """
    return run("composite", build_job(Job, job, options))


def search(job: JobLike = None, /, **options: Any) -> dict[str, Any]:
    """List a job's passes, their cloud cover and the download they would need. Reads no pixel."""
    return composite(job, **options | {"dry_run": True})


def classify(job: JobLike = None, /, **options: Any) -> dict[str, Any]:
    """Write one class raster a pass. Takes the options of ``cloudfree classify``."""
    return run("classify", build_job(Classifying, job, options))


def train(job: JobLike = None, /, **options: Any) -> dict[str, Any]:
    """Train cloud classifiers, and pick the best. Takes the options of ``cloudfree train``."""
    return run("train", build_job(Training, job, options))


def assess(job: JobLike = None, /, **options: Any) -> dict[str, Any]:
    """Score masks, rank methods, test land cover or estimate areas, as ``cloudfree assess``."""
    return run("assess", build_job(Assessment, job, options))


def load(flow: str) -> Any:
    """Import a flow. The embedded server, if it will be needed, starts meanwhile."""
    if embedded.surely_needed():
        embedded.embedded_server()
    return getattr(import_module(f"cloudfree.flows.{flow}"), flow)


def run(flow: str, job: Options, verbose: bool = False) -> dict[str, Any]:
    """Run a finished job. A dry run needs no Prefect server, and leaves no record on one."""
    if isinstance(job, Job) and job.dry_run:
        from cloudfree.plan import make_plan
        from cloudfree.plan.estimate import describe
        from cloudfree.plan.periods import scheduled_window
        from cloudfree.store import open_store

        if job.look_back is not None and not (job.start or job.end):
            start, end = scheduled_window(job, datetime.now(UTC).date())
            job = job.model_copy(update={"start": start, "end": end})
        return describe(
            make_plan(job.with_all_candidates(), open_store(job.store_url), assessed=True)
        )
    loaded = load(flow)
    from cloudfree.service.launch import launch

    return launch(loaded, job, verbose)
