"""Running a flow from the command line or Python: on a server, quietly, with every record kept."""

import logging
import time
from collections.abc import Iterator
from contextlib import ExitStack, contextmanager
from typing import Any

from prefect.client.orchestration import get_client
from prefect.events.worker import EventsWorker
from prefect.logging.handlers import APILogWorker
from prefect.settings import PREFECT_API_URL, get_current_settings, temporary_settings

from cloudfree.errors import CloudfreeError
from cloudfree.jobs.composite import Job
from cloudfree.jobs.options import Options
from cloudfree.plan.methods import check_names
from cloudfree.running.tasks import last_ended
from cloudfree.running.warm_up import compiling_ahead
from cloudfree.service.embedded import embedded_server
from cloudfree.sources.files import matching_paths
from cloudfree.text.locations import redact

_RECORDS_SECONDS = 60


def launch(flow: Any, job: Options, verbose: bool = False) -> Any:
    """Run the flow on the configured Prefect server, or else the embedded one."""
    _check_early(job)
    with ExitStack() as stack:
        embedded = not get_current_settings().api.url
        if embedded:
            with compiling_ahead(job):
                url = embedded_server().url()
            stack.enter_context(temporary_settings({PREFECT_API_URL: url}))
        if not verbose:
            stack.enter_context(_quiet_console())
        check_server()
        state = flow(job, return_state=True)
        EventsWorker.drain_all()
        APILogWorker.drain_all()
        if embedded:
            _wait_for_records()
        return state.result()


def _check_early(job: Options) -> None:
    """Name the commonest mistakes without waiting for a server."""
    if not isinstance(job, Job):
        return
    check_names(job)
    if not (job.is_remote or job.source.lower().endswith("json")):
        matching_paths(job.source)


@contextmanager
def _quiet_console() -> Iterator[None]:
    """Keep Prefect's log off the terminal. It still goes to the server, for the UI."""
    handlers = [*logging.getLogger().handlers, *logging.getLogger("prefect._internal").handlers]
    levels = {each: each.level for each in handlers if type(each).__module__.startswith("prefect")}
    for handler in levels:
        handler.setLevel(logging.CRITICAL + 1)
    try:
        yield
    finally:
        for handler, level in levels.items():
            handler.setLevel(level)


def check_server() -> None:
    """Say so at once if the configured server does not answer."""
    with get_client(sync_client=True) as client:
        if error := client.api_healthcheck():
            raise CloudfreeError(
                f"Cannot reach the Prefect server at {redact(client.api_url)} ({redact(error)}). "
                "Start it, or unset PREFECT_API_URL to use the embedded one."
            )


def _wait_for_records() -> None:
    """Task records travel as events, which a server that is about to stop must have written."""
    ids, deadline = set(map(str, last_ended)), time.monotonic() + _RECORDS_SECONDS
    last_ended.clear()
    ended = {"type": {"any_": ["COMPLETED", "FAILED", "CRASHED", "CANCELLED"]}}
    query = {"task_runs": {"id": {"any_": list(ids)}, "state": ended}}
    with get_client(sync_client=True) as client:
        while ids and time.monotonic() < deadline:
            if client.request("POST", "/task_runs/count", json=query).json() == len(ids):
                return
            time.sleep(0.05)
