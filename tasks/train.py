"""The tasks of training: sample, fit and publish."""

from typing import Any

from prefect.artifacts import create_table_artifact

from cloudfree.folder import Folder
from cloudfree.locations import join
from cloudfree.models import training
from cloudfree.tasks.run import Run
from cloudfree.tasks.step import step
from cloudfree.trainjob import Training


@step("sample")
def sample(run: Run, job: Training) -> dict[str, Any]:
    """Draw labelled pixels, and hold some scenes or blocks out."""
    record = training.sample(run.space, job).record
    return {"samples": record["samples"], "notes": record["notes"]}


@step("fit", "fit {name}")
def fit(run: Run, job: Training, name: str) -> dict[str, Any]:
    """Fit one model, and score it on what was held out."""
    return training.train_one(run.space, job, name).record


@step("publish", "publish models")
def publish_models(
    run: Run, job: Training, drawn: dict[str, Any], fitted: list[dict[str, Any]]
) -> dict[str, Any]:
    """Write a file for each model, the best also as ``best.model``, and show their table."""
    out = Folder(job.out, "output folder")
    models: list[dict[str, Any]] = []
    # The sort is stable, so a tie goes to the model that was named first.
    for each in sorted(
        fitted,
        key=lambda each: (-(each["scores"]["kappa"] or 0), -each["scores"]["overall_accuracy"]),
    ):
        file = training.train_one(run.space, job, each["kind"]).payload
        for name in (each["kind"], *(() if models else ("best",))):
            out.write(f"{name}.model", file)
        models.append(
            {"kind": each["kind"], "file": join(out.url, f"{each['kind']}.model"), **each["scores"]}
        )
    table = [
        {
            "model": each["kind"] + " (best)" * (each is models[0]),
            **{
                key.replace("_", " "): round(each[key] or 0, 4)
                for key in ("overall_accuracy", "kappa", "seconds_a_megapixel")
            },
            "measure": each["measure"],
        }
        for each in models
    ]
    create_table_artifact(
        table, key="models", description=f"Scores, held out by {drawn['samples']['split']}"
    )
    summary = {
        "model": join(out.url, "best.model"),
        "best": models[0]["kind"],
        "models": models,
        "sensor": run.space.plan.sensor,
        "bands": list(run.space.plan.bands),
        "samples": drawn["samples"],
        "warnings": [*run.space.plan.warnings, *drawn["notes"]],
        "job": job.options(),
    }
    out.write_json("training.json", summary)
    return summary
