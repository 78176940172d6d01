"""The tasks that work on one chunk or a few: download, classify, mask and composite."""

from collections.abc import Callable
from typing import Any, Literal

from cloudfree.steps import Batch, Unit, classifying, compositing, masking, stacking
from cloudfree.store import digest
from cloudfree.tasks.run import Run
from cloudfree.tasks.step import step


def _named(step: str) -> Callable[[dict[str, Any]], str]:
    def name(parameters: dict[str, Any]) -> str:
        plan = parameters["run"].space.plan
        (period, window), *others = parameters.get("units") or [parameters["unit"]]
        row = max(window.top, plan.window.top) // plan.chunk - plan.window.top // plan.chunk
        col = max(window.left, plan.window.left) // plan.chunk - plan.window.left // plan.chunk
        when = plan.periods[period].label if len(plan.periods) > 1 else None
        where = f"r{row} c{col} and {len(others)} more" if others else f"r{row} c{col}"
        return " ".join(filter(None, (step, parameters.get("what"), when, where)))

    return name


@step("download", _named("download"))
def download(run: Run, units: Batch, what: Literal["for masks", "clear blocks"]) -> int:
    """Copy the needed blocks of remote files to the store. Local files are checked in place."""
    fetch = classifying.download_for_masks if what == "for masks" else stacking.download_clear
    return sum(fetch(run.space, unit) for unit in units)


@step("classify", _named("classify"))
def classify(run: Run, units: Batch) -> int:
    """Store each mask's evidence for the passes that have none yet."""
    return sum(classifying.classify(run.space, unit) for unit in units)


@step("classify", _named("reduce to cells"))
def prepare(run: Run, units: Batch) -> None:
    """Store the cells of the tiles that a mask is about to learn from."""
    for unit in units:
        classifying.prepare(run.space, unit)


@step(
    "classify",
    lambda parameters: (
        f"fit mask {parameters['run'].space.plan.periods[parameters['units'][0].period].label}"
    ),
)
def fit(run: Run, units: Batch) -> None:
    """Fit the masks that learn from the period's own scenes."""
    for each in run.space.masks:
        if each.learns:
            classifying.fitted(run.space, each, units[0].period)


@step("mask", _named("classes"))
def classes(run: Run, unit: Unit) -> None:
    """Combine and clean the evidence up into each pass's classes."""
    masking.make_classes(run.space, unit)


@step("mask", _named("mask"))
def mask(run: Run, units: Batch) -> None:
    """Threshold, combine and grow the evidence into the pixels that each pass may give."""
    for unit in units:
        masking.make_mask(run.space, unit)


def _cache_key(context: Any, parameters: dict[str, Any]) -> str:
    run = parameters["run"]
    keys = compositing.chunk_keys(run.space, parameters["unit"])
    return f"cloudfree-{digest(run.store, keys.count, keys.images)}"


@step(
    "composite",
    _named("composite"),
    cache_key_fn=_cache_key,
    persist_result=True,
    result_serializer="json",
)
def composite(run: Run, unit: Unit) -> dict[str, Any]:
    """Reduce the clear observations by each rule. Returns the chunk's tally."""
    return compositing.composite(run.space, unit)


#: Prefect's cache does not notice that an object has left the store, so the caller looks first.
composite_anew = composite.with_options(refresh_cache=True)
