"""Train: draw samples, fit and score each classifier, and publish the model files."""

from typing import Any

from cloudfree.accuracy.classifiers import books_of, held_out_scores
from cloudfree.accuracy.scores import withheld
from cloudfree.jobs.training import Training
from cloudfree.products import models
from cloudfree.running import artifacts
from cloudfree.running.run import Run
from cloudfree.running.tasks import step
from cloudfree.steps import Workspace, training, training_samples
from cloudfree.store import Stored


def _trained(workspace: Workspace, job: Training, kind: str) -> Stored:
    """A model file with its scores, trained if the store lacks it."""
    if stored := workspace.store.get(training.model_key(workspace, job, kind)):
        return stored
    model, tested, test, names, leaks = training.fit(workspace, job, kind)
    labelled_by = next((mask.name for mask in workspace.masking.masks), None)
    scores = held_out_scores(tested, test, names, "its own clusters" if leaks else labelled_by)
    scores = withheld(scores) if leaks else scores
    return training.save(workspace, job, model, names, scores | books_of(model))


@step("sample")
def sample(run: Run, job: Training) -> dict[str, Any]:
    """Draw labelled pixels, and hold some passes or blocks out."""
    record = training_samples.sample(run.workspace, job).record
    return {"samples": record["samples"], "notes": record["notes"]}


@step("fit", "fit {kind}")
def fit(run: Run, job: Training, kind: str) -> dict[str, Any]:
    """Fit one model, and score it on what was held out."""
    return _trained(run.workspace, job, kind).record


@step("publish", "publish models")
def publish_models(
    run: Run, job: Training, drawn: dict[str, Any], fitted: list[dict[str, Any]]
) -> dict[str, Any]:
    """Write the model files, and show their scores."""
    trained = [_trained(run.workspace, job, each["kind"]) for each in fitted]
    with (out := run.out).discarding_drafts():
        summary = models.publish_models(run.workspace.plan, job, drawn, trained, out)
    artifacts.show_models(summary)
    return summary
