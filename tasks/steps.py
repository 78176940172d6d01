"""One Prefect task a step, with its name in the UI, its retries, its cache and its artifacts."""

import logging
from collections.abc import Callable
from functools import wraps
from typing import Any

from prefect import Task, task
from prefect.cache_policies import NO_CACHE
from prefect.client.schemas import State, TaskRun
from prefect.context import FlowRunContext

from cloudfree.pipeline import steps, study_steps
from cloudfree.pipeline.pieces import period_labels
from cloudfree.pipeline.runner import RETRY_DELAYS, RETRY_JITTER, may_pass
from cloudfree.tasks import artifacts

Step = Callable[..., Any]
Parameters = dict[str, Any]

#: By the step that it runs.
TASKS: dict[Step, Task[Any, Any]] = {}


def _may_pass(task: Any, run: TaskRun, state: State) -> bool:
    return may_pass(state.data, run.run_count)


def _declare(step: Step, name: str, title: Any = None, shown_by: Any = None, **cache: Any) -> None:
    """``shown_by`` makes artifacts from the step's result and its arguments."""

    @wraps(step)
    def shown(*arguments: Any, **named: Any) -> Any:
        result = step(*arguments, **named)
        shown_by(result, *arguments, **named)
        return result

    TASKS[step] = task(
        name=name,
        task_run_name=title or step.__name__.replace("_", " "),
        retries=len(RETRY_DELAYS),
        retry_delay_seconds=RETRY_DELAYS,
        retry_jitter_factor=RETRY_JITTER,
        retry_condition_fn=_may_pass,
        **cache or {"cache_policy": NO_CACHE, "persist_result": False},
    )(shown if shown_by else step)


def _declare_for_pieces(step: Step, name: str) -> None:
    """A run is named like "mask 2024-06 r0 c1", and cached by all that decides its pixels."""
    own = step.__name__

    def title(parameters: Parameters) -> str:
        return f"{own.replace('_', ' ')} {parameters['piece'].name}"

    def key(context: Any, parameters: Parameters) -> str:
        return f"cloudfree-{own}-{parameters['piece'].key}"

    _declare(step, name, title, cache_key_fn=key, persist_result=True, result_serializer="json")


def _periods(parameters: Parameters) -> str:
    return f"publish {period_labels(parameters['run'].plan, parameters['periods'])}"


def _trial(parameters: Parameters) -> str:
    return f"fit {parameters['kind']} on product {parameters['product'] + 1}"


_declare(steps.search, "search")
_declare_for_pieces(steps.download_for_masks, "download")
_declare_for_pieces(steps.reduce_to_cells, "classify")
_declare_for_pieces(steps.classify, "classify")
_declare_for_pieces(steps.mask, "mask")
_declare_for_pieces(steps.mask_with_classes, "mask")
_declare_for_pieces(steps.download_likely_blocks, "download")
_declare_for_pieces(steps.download_clear_blocks, "download")
_declare_for_pieces(steps.fit_through_time, "composite")
_declare_for_pieces(steps.composite, "composite")
_declare(steps.download_history, "download")
_declare(steps.calibrate_errors, "assess")
_declare(steps.publish, "publish", _periods)
_declare(steps.publish_pictures, "publish")
_declare(steps.publish_classes, "publish", shown_by=artifacts.show_classes)
_declare(steps.assess, "assess", shown_by=artifacts.show_composite)
_declare(steps.rank_methods, "assess", shown_by=artifacts.show_ranking)

_declare(study_steps.sample, "sample")
_declare(study_steps.fit, "fit", "fit {kind}")
_declare(study_steps.publish_models, "publish", shown_by=artifacts.show_models)
_declare(study_steps.compare_masks, "assess", shown_by=artifacts.show_findings)
_declare(study_steps.sample_land_cover, "sample")
_declare(study_steps.fit_land_cover, "fit", _trial)
_declare(study_steps.compare_products, "assess", shown_by=artifacts.show_findings)
_declare(study_steps.estimate_areas, "assess", "{job.kind}", shown_by=artifacts.show_findings)


def _is_news(record: logging.LogRecord) -> bool:
    """Prefect says of each task that it has ended well, which would bury the run's own log."""
    flow = getattr(FlowRunContext.get(), "flow", None)
    is_ours = flow and flow.fn.__module__.startswith("cloudfree.")
    ended_well = ("Finished in state Completed", "Finished in state Cached")
    return not (is_ours and str(record.msg).startswith(ended_well))


logging.getLogger("prefect.task_runs").addFilter(_is_news)
