"""What all tasks have in common: when they are tried again, and what Prefect keeps of them."""

import logging
from collections import deque
from collections.abc import Callable
from contextlib import nullcontext
from functools import wraps
from typing import Any, ParamSpec, TypeVar
from uuid import UUID

from prefect import Task, task
from prefect.cache_policies import NO_CACHE
from prefect.client.schemas import State, TaskRun
from prefect.context import FlowRunContext, TaskRunContext

from cloudfree.errors import PassingError, SceneError, SearchError
from cloudfree.running.run import Run

P = ParamSpec("P")
R = TypeVar("R")

#: The task runs that ended last in this process. Once a server has them, it has all before them.
last_ended: deque[UUID] = deque(maxlen=8)

#: Requests have been retried already, and a run can do without a scene but not without its store.
SOURCE_ATTEMPTS = 3
_ENDED_WELL = ("Finished in state Completed", "Finished in state Cached")


def _may_pass(task: Any, run: TaskRun, state: State) -> bool:
    error = state.data
    if isinstance(error, SceneError | SearchError):
        return run.run_count < SOURCE_ATTEMPTS
    return isinstance(error, PassingError)


def _is_news(record: logging.LogRecord) -> bool:
    """Prefect says of each task that it has ended well, which would bury the run's own story."""
    flow = getattr(FlowRunContext.get(), "flow", None)
    is_ours = flow and flow.fn.__module__.startswith("cloudfree.")
    return not (is_ours and str(record.msg).startswith(_ENDED_WELL))


logging.getLogger("prefect.task_runs").addFilter(_is_news)


def step(name: str, run_name: Any = None, **caching: Any) -> Callable[[Callable[P, R]], Task[P, R]]:
    """Declare a task. Without ``caching`` options, the store alone remembers its work."""

    def declare(work: Callable[P, R]) -> Task[P, R]:
        @wraps(work)
        def noted(*args: P.args, **kwargs: P.kwargs) -> R:
            run = next((each for each in (*args, *kwargs.values()) if isinstance(each, Run)), None)
            try:
                with run.at_work() if run else nullcontext():
                    return work(*args, **kwargs)
            finally:
                if context := TaskRunContext.get():
                    last_ended.append(context.task_run.id)

        options: dict[str, Any] = caching or {"cache_policy": NO_CACHE, "persist_result": False}
        return task(
            name=name,
            task_run_name=run_name or name,
            retries=4,
            retry_delay_seconds=[0.5, 1.5, 4, 8],
            retry_jitter_factor=0.5,  # chunks that failed together do not come back together
            retry_condition_fn=_may_pass,
            **options,
        )(noted)

    return declare


class TaskLinks:
    """What a flow run keeps of every task, to link it to later tasks that are given its result.

    That is 4 kB for each chunk until the flow ends, though no task is given a chunk's result.
    """

    def __init__(self) -> None:
        flow = FlowRunContext.get()
        tables: list[dict[Any, Any]] = [flow.run_results, flow.task_run_assets] if flow else []
        self._tables = [(table, set(table)) for table in tables]

    def drop_new(self) -> None:
        """Drop those of the tasks that have ended since this was made."""
        for table, earlier in self._tables:
            for key in table.copy().keys() - earlier:
                table.pop(key, None)
