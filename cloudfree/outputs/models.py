"""Publishing trained models."""

from collections.abc import Mapping, Sequence
from typing import Any

from cloudfree.io.locations import join
from cloudfree.io.store import Stored
from cloudfree.jobs.training import Training
from cloudfree.outputs.staging import StagedOutput
from cloudfree.steps.plan import Plan


def _rank(model: Stored) -> tuple[float, float]:
    scores = model.record["scores"]
    return -(scores["kappa"] or 0), -(scores["overall_accuracy"] or 0)


def publish_models(
    plan: Plan,
    job: Training,
    drawn: Mapping[str, Any],
    trained: Sequence[Stored],
    out: StagedOutput,
) -> dict[str, Any]:
    """Write a file for each model, the best also as ``best.model``, and then ``training.json``."""
    models: list[dict[str, Any]] = []
    # The sort is stable, so a tie goes to the model that was named first.
    for each in sorted(trained, key=_rank):
        kind, scores = each.record["kind"], each.record["scores"]
        for name in (kind, *(() if models else ("best",))):
            out.write(f"{name}.model", each.payload)
        models.append({"kind": kind, "file": join(out.url, f"{kind}.model"), **scores})
    summary = {
        "model": join(out.url, "best.model"),
        "best": models[0]["kind"],
        "models": models,
        "sensor": plan.sensor,
        "bands": list(plan.bands),
        "samples": drawn["samples"],
        "warnings": [*plan.warnings, *drawn["notes"]],
        "job": job.options(),
    }
    return out.close("training.json", lambda earlier: earlier.told_in(summary))
