"""What flow runs and task runs are called, so that an analyst can tell them apart."""

from collections.abc import Callable
from datetime import UTC
from typing import Any

from prefect.runtime import flow_run

from cloudfree.geo.grid import Window
from cloudfree.jobs.composite import Job
from cloudfree.jobs.naming import place_name
from cloudfree.jobs.selection import Selection
from cloudfree.plan import Plan
from cloudfree.plan.periods import scheduled_window


def run_name() -> str:
    """For ``flow_run_name``: the region and the dates."""
    job = flow_run.parameters["job"]
    if not isinstance(job, Selection):
        job = Selection.model_validate(
            {key: job[key] for key in job.keys() & Selection.model_fields}
        )
    start, end = job.start, job.end
    if isinstance(job, Job) and job.look_back is not None and not (start or end):
        start, end = scheduled_window(job, flow_run.scheduled_start_time.astimezone(UTC).date())
    days = f"{start or ''}..{end or ''}" if start or end else ""
    return (
        "".join(char for char in f"{place_name(job)} {days}" if char not in "/%&><").strip()
        or "run"
    )


def _square_name(plan: Plan, window: Window) -> str:
    row = max(window.top, plan.window.top) // plan.chunk - plan.window.top // plan.chunk
    col = max(window.left, plan.window.left) // plan.chunk - plan.window.left // plan.chunk
    return f"r{row} c{col}"


def chunk_task_name(step: str) -> Callable[[dict[str, Any]], str]:
    """For a task of a ``chunk`` or a ``batch``, as in "mask 2024-06 r0 c1 and 7 more"."""

    def name(parameters: dict[str, Any]) -> str:
        plan = parameters["run"].workspace.plan
        (period, window), *others = parameters.get("batch") or [parameters["chunk"]]
        when = plan.periods[period].label if len(plan.periods) > 1 else None
        more = f"and {len(others)} more" if others else None
        return " ".join(filter(None, (step, when, _square_name(plan, window), more)))

    return name


def series_task_name(step: str) -> Callable[[dict[str, Any]], str]:
    """For a ``batch`` of one window, as in "composite r0 c1 through 12 periods"."""

    def name(parameters: dict[str, Any]) -> str:
        batch, plan = parameters["batch"], parameters["run"].workspace.plan
        periods = f"{len(batch)} period{'s' * (len(batch) > 1)}"
        return f"{step} {_square_name(plan, batch[0].window)} through {periods}"

    return name


def period_task_name(step: str) -> Callable[[dict[str, Any]], str]:
    """For a task of some ``periods``, as in "publish 2024-06"."""

    def name(parameters: dict[str, Any]) -> str:
        first, *others = parameters["periods"]
        label = parameters["run"].workspace.plan.periods[first].label
        return f"{step} {label}" + f" and {len(others)} more" * bool(others)

    return name
