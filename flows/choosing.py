"""Settling what a job leaves open, before its scenes are composited."""

from typing import Any

from cloudfree.jobs.composite import Job
from cloudfree.jobs.training import Training
from cloudfree.running import progress
from cloudfree.running.skipping import SceneSkipper
from cloudfree.tasks.assess import rank_methods
from cloudfree.tasks.search import search


def with_trained_mask(job: Job) -> tuple[Job, list[str]]:
    """The job with a new model file in place of ``--mask trained``, and the training's warnings."""
    if "trained" not in job.mask or job.dry_run:
        return job, []
    from cloudfree.flows.train import train  # declaring a flow takes time

    trained = train(Training.within(job))
    masks = tuple(trained["model"] if name == "trained" else name for name in job.mask)
    return job.model_copy(update={"mask": masks}), trained["warnings"]


def with_best_method(job: Job) -> tuple[Job, list[dict[str, Any]]]:
    """The job with the winners of ``--compare`` or ``--rule auto``, and how each method did."""
    if job.dry_run or not (job.compare or "auto" in job.rule):
        return job.with_all_candidates(), []
    progress.stage("Ranking methods")
    scenes = SceneSkipper(search(job.with_all_candidates()))
    ranking = scenes.attempt(lambda run: rank_methods(run, job))
    masks = (ranking[0]["mask"],) if job.compare else job.mask
    best = {"mask": masks, "rule": (ranking[0]["rule"],), "compare": False}
    return job.model_copy(update=best), ranking
