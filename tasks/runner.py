"""Running the pipeline's steps as tasks, on Prefect's threads or on a Dask cluster."""

import os
import threading
from collections import Counter, deque
from collections.abc import Callable, Iterator, Sequence
from concurrent.futures import ThreadPoolExecutor
from contextlib import ExitStack, contextmanager, suppress
from contextvars import copy_context
from typing import Any
from uuid import UUID

from prefect import get_run_logger
from prefect.utilities.annotations import quote

from cloudfree.errors import CloudfreeError, import_extra
from cloudfree.io.limits import RunLimits
from cloudfree.io.locations import redact
from cloudfree.io.size_limit import size_limits
from cloudfree.pipeline.runner import Runner
from cloudfree.tasks import artifacts
from cloudfree.tasks.steps import TASKS

#: The task runs that ended last in this process. Once a server has them, it has all before them.
last_ended: deque[UUID] = deque(maxlen=8)

_WORKER_SECONDS = 60  # for a cluster's first worker
_REPORT_SECONDS, _PROGRESS_SECONDS = 0.5, 3


class PrefectRunner(Runner):
    """For one flow run. Arguments are quoted, so that only ``after`` draws the graph's edges."""

    def __init__(self, limits: RunLimits) -> None:
        super().__init__(limits, get_run_logger())
        # Prefect finds its server in the context of the thread that logs.
        self._dask, context, warn = None, copy_context(), limits.warn
        limits.warn = lambda text: context.copy().run(warn, text)

    def call(self, step: Callable[..., Any], *arguments: Any, after: Sequence[Any] = ()) -> Any:
        state = TASKS[step](*map(quote, arguments), wait_for=after, return_state=True)
        last_ended.append(state.state_details.task_run_id)
        state.result()
        return state

    def submit(self, step: Callable[..., Any], run: Any, piece: Any, after: Sequence[Any]) -> Any:
        # Prefect's cache cannot know that an object has left the store.
        task = TASKS[step].with_options(refresh_cache=True) if piece.missing else TASKS[step]
        if self._dask:  # Dask would make a plain tuple of a quote
            return self._dask.submit(task, {"run": run, "piece": piece}, after)
        return task.submit(quote(run), quote(piece), wait_for=after)

    def finish(self, started: Any) -> Any:
        started.wait()
        if (state := started.state).is_final():  # one that waited for a failed task never is
            last_ended.append(started.task_run_id)
        started.result()
        return state

    def default_cluster(self) -> str | None:
        return os.environ.get("CLOUDFREE_DASK")

    @contextmanager
    def workers(self, cluster: str | None, share_done: Callable[[], float]) -> Iterator[int]:
        with ExitStack() as stack:
            stack.enter_context(_showing_progress(share_done))
            if not cluster:
                yield 0
                return
            self._dask = dask = _connect(cluster, stack)
            stack.callback(setattr, self, "_dask", None)
            threads = dask.client.nthreads()
            self.limits.workers = len(threads)
            stack.callback(setattr, self.limits, "workers", 0)
            stack.enter_context(_following(dask.client, self.limits))
            yield sum(threads.values())


@contextmanager
def _repeating(action: Callable[[], None], seconds: float) -> Iterator[None]:
    """Call ``action`` in a thread every so often while the block runs, and once after it."""
    ended = threading.Event()

    def repeat() -> None:
        while not ended.wait(seconds):
            action()
        action()

    with ThreadPoolExecutor(1, "report") as pool:
        repeating = pool.submit(copy_context().run, repeat)
        try:
            yield
        finally:
            ended.set()
        repeating.result()


@contextmanager
def _showing_progress(share_done: Callable[[], float]) -> Iterator[None]:
    artifact = artifacts.start_progress()
    with _repeating(lambda: artifacts.show_progress(artifact, share_done()), _PROGRESS_SECONDS):
        yield


def _connect(address: str, stack: ExitStack) -> Any:
    """Prefect's task runner for a scheduler, which for ``local`` is started first."""
    runners = import_extra("prefect_dask", "dask", "--dask")
    # With no key of its own, a scheduler would run any other local user's code.
    local = {
        "host": "127.0.0.1",
        "security": True,
        "dashboard_address": None,
        "threads_per_worker": 1,
    }
    options = {"cluster_kwargs": local} if address == "local" else {"address": address}
    try:
        runner = stack.enter_context(runners.DaskTaskRunner(**options))
        runner.client.wait_for_workers(1, timeout=_WORKER_SECONDS)
    except (OSError, ValueError) as error:
        raise CloudfreeError(
            f"No Dask worker answers at {redact(address)} ({error}). Start the cluster."
        ) from None
    return runner


def _report(limits: RunLimits, workers: int, is_cancelled: bool) -> tuple[int, dict[str, str]]:
    """Called on each worker. Returns the bytes that it has fetched, and what it waits for."""
    limits.workers = workers
    if is_cancelled:
        limits.cancelled.set()
    return limits.fetched, dict(limits.waits)


@contextmanager
def _following(client: Any, limits: RunLimits) -> Iterator[None]:
    """Add what the workers fetch, wait for and store to the flow's own counts."""
    fetched, awaited = Counter[str](), set[str]()

    def gather() -> None:
        reports, before = {}, limits.fetched
        with suppress(OSError):  # the tasks meet a scheduler's fault too, and report it
            told = (limits, max(len(client.nthreads()), 1), limits.cancelled.is_set())
            reports = client.run(_report, *told, on_error="ignore")
        for worker, (size, _) in reports.items():
            limits.count(max(size - fetched[worker], 0))
            fetched[worker] = size
        waits = {host: why for _, own in reports.values() for host, why in own.items()}
        for host in awaited - waits.keys():
            limits.end_waiting(host)
        for host, why in waits.items():
            limits.begin_waiting(host, why)
        awaited.clear()
        awaited.update(waits)
        for limit in size_limits(limits):
            with suppress(CloudfreeError):  # likewise the store's
                limit.catch_up(limits.fetched - before)

    with _repeating(gather, _REPORT_SECONDS):
        yield
    for limit in size_limits(limits):
        limit.catch_up(limit.limit)
