"""Running a flow from the command line or Python: on a server, quietly, with every record kept."""

import copy
import json
import logging
import threading
import time
from collections.abc import Callable, Iterator
from contextlib import ExitStack, contextmanager
from contextvars import copy_context
from typing import Any

from prefect.client.orchestration import get_client
from prefect.events.clients import PrefectEventsClient
from prefect.events.worker import EventsWorker
from prefect.exceptions import TerminationSignal
from prefect.logging.handlers import APILogWorker
from prefect.settings import (
    PREFECT_API_AUTH_STRING,
    PREFECT_API_REQUEST_TIMEOUT,
    PREFECT_API_URL,
    PREFECT_CLIENT_MAX_RETRIES,
    get_current_settings,
    temporary_settings,
)

from cloudfree.errors import InputError
from cloudfree.io.limits import RunLimits
from cloudfree.io.locations import redact
from cloudfree.jobs.options import Options
from cloudfree.service.connecting import ServerUnwellError, check_server, logged_in
from cloudfree.service.embedded import embedded_server
from cloudfree.tasks.artifacts import is_servers_fault
from cloudfree.tasks.launching import BESIDE_THE_UI, Launch, LaunchedThreads
from cloudfree.tasks.runner import last_ended

#: The types of state in which a task or a flow has ended.
ENDED = ("COMPLETED", "FAILED", "CRASHED", "CANCELLED")
_CHECK_SECONDS, _WRITING_SECONDS = 2, 60
#: Set once a server has been given up, after which Prefect may be slow to let this process end.
server_lost = threading.Event()

_MOST_BYTES = 500_000  # Prefect refuses larger parameters
#: Prefect's own settings would wait a minute for a dead server, and six for a frozen one.
_RETRIES, _REQUEST_SECONDS = 2, 20


@contextmanager
def _sending_events_once() -> Iterator[None]:
    """Prefect would try for ten seconds to send each event to a server that is gone.

    One that fails is still sent again with the next.
    """
    api = get_current_settings().api
    if not api.key:  # Prefect Cloud has a client of its own
        EventsWorker.set_client_override(
            PrefectEventsClient, api_url=api.url, reconnection_attempts=1
        )
    try:
        yield
    finally:
        EventsWorker.set_client_override(None)


def _send_records(until_written: bool) -> bool:
    """Send the task records and logs that wait here. Returns False if the server is lost first."""

    def drain() -> None:
        EventsWorker.drain_all()
        APILogWorker.drain_all()

    sending = threading.Thread(target=copy_context().run, args=(drain,), daemon=True)
    sending.start()
    sending.join(_CHECK_SECONDS)
    while sending.is_alive():
        with get_client(sync_client=True) as client:
            if client.api_healthcheck():
                return False
        sending.join(_CHECK_SECONDS)
    if until_written:
        _wait_until_written()
    return True


def _wait_until_written() -> None:
    """Task records travel as events, which a server that is about to stop must have written."""
    ids, deadline = set(map(str, last_ended)), time.monotonic() + _WRITING_SECONDS
    last_ended.clear()
    ended = {"type": {"any_": list(ENDED)}}
    query = {"task_runs": {"id": {"any_": list(ids)}, "state": ended}}
    with get_client(sync_client=True) as client:
        while ids and time.monotonic() < deadline:
            if client.request("POST", "/task_runs/count", json=query).json() == len(ids):
                return
            time.sleep(0.05)


def launch(
    flow: Any,
    job: Options,
    limits: RunLimits,
    untracked: Callable[[], dict[str, Any]],
    verbose: bool,
) -> dict[str, Any]:
    """Run the flow on the configured Prefect server, or else the embedded one.

    If that server stops answering, the job is finished by ``untracked``, from the store.
    """
    launched, flow = Launch(limits), copy.copy(flow)
    flow.task_runner = LaunchedThreads(launched)
    with ExitStack() as stack:
        settings = get_current_settings()
        own: dict[Any, Any] = {
            PREFECT_CLIENT_MAX_RETRIES: min(settings.client.max_retries, _RETRIES),
            PREFECT_API_REQUEST_TIMEOUT: min(settings.api.request_timeout, _REQUEST_SECONDS),
        }
        if embedded := not settings.api.url:
            server = embedded_server()
            own |= {PREFECT_API_URL: server.url(), PREFECT_API_AUTH_STRING: server.password}
            launched.viewer = BESIDE_THE_UI  # its records are looked at through `cloudfree serve`
        stack.enter_context(temporary_settings(own))
        stack.enter_context(logged_in())
        if not verbose:
            stack.enter_context(_quiet_console())
        stack.enter_context(_sending_events_once())
        try:
            check_server()
            try:
                done = flow(job)
            except Exception as error:
                if is_servers_fault(error) or _send_records(until_written=embedded):
                    raise
            else:
                if _send_records(until_written=embedded):
                    return done
        except Exception as error:
            if not (is_servers_fault(error) or isinstance(error, ServerUnwellError)):
                raise
            if interrupt := _interrupt_behind(error):
                server_lost.set()
                raise interrupt from None
        server_lost.set()
        lost = f"The Prefect server at {redact(get_current_settings().api.url)} stopped answering"
    if not (summary := launched.summary):
        limits.listener.tell(f"{lost}. The job goes on without it, on this machine.")
        limits.cancelled.clear()
        summary = untracked()
    warning = f"{lost}, so its record of this run is not complete. The results are."
    return summary | {"warnings": [*summary["warnings"], warning]}


def _interrupt_behind(error: BaseException | None) -> BaseException | None:
    """Prefect tells its server of an interrupt, and a failure to do so takes that one's place."""
    while error and not isinstance(error, KeyboardInterrupt | TerminationSignal):
        error = error.__context__
    return error


def check_job_size(options: dict[str, Any]) -> None:
    """Refuse a job that is too large for a Prefect server to record."""
    if len(json.dumps(options)) > _MOST_BYTES:
        largest = max(options, key=lambda name: len(json.dumps(options[name])))
        raise InputError(
            f"The job is over 500 kB, which is more than Prefect takes, and most of that is its "
            f"{largest}. Simplify a region, and give a folder or a glob in place of a list."
        )


@contextmanager
def _quiet_console() -> Iterator[None]:
    """Keep Prefect's log off the terminal. It still goes to the server, for the UI."""
    names = [name for name in list(logging.root.manager.loggerDict) if name.startswith("prefect")]
    handlers = [each for name in ("", *names) for each in logging.getLogger(name).handlers]
    consoles = (each for each in handlers if isinstance(each, logging.StreamHandler))
    levels = {each: each.level for each in consoles if type(each).__module__.startswith("prefect")}
    for handler in levels:
        handler.setLevel(logging.CRITICAL + 1)
    # Or Prefect prints a line for each batch of the log that it cannot send.
    printing, logging.raiseExceptions = logging.raiseExceptions, False
    try:
        yield
    finally:
        logging.raiseExceptions = printing
        for handler, level in levels.items():
            handler.setLevel(level)
