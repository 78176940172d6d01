"""Running a flow from the command line or Python: on a server, quietly, with every record kept."""

import json
import logging
from collections.abc import Iterator
from contextlib import ExitStack, contextmanager
from typing import Any

from prefect.settings import (
    PREFECT_API_AUTH_STRING,
    PREFECT_API_URL,
    get_current_settings,
    temporary_settings,
)

from cloudfree.errors import CloudfreeError, InputError
from cloudfree.jobs.composite import Job
from cloudfree.jobs.options import Options
from cloudfree.jobs.selection import PROVIDER_NAMES
from cloudfree.plan.methods import check_names
from cloudfree.running.links import viewer_beside_the_ui
from cloudfree.running.server_watch import ServerWatch, is_servers_fault, watching_server
from cloudfree.running.terms import on_finishing
from cloudfree.running.warm_up import compiling_ahead
from cloudfree.service.connecting import check_server, logged_in
from cloudfree.service.embedded import embedded_server
from cloudfree.service.records import Records
from cloudfree.sources.files import matching_paths
from cloudfree.text.locations import is_url

_MOST_BYTES = 500_000  # Prefect refuses larger parameters


def launch(flow: Any, job: Options, verbose: bool = False) -> Any:
    """Run the flow on the configured Prefect server, or else the embedded one."""
    _check_early(job)
    with ExitStack() as stack:
        embedded = not get_current_settings().api.url
        if embedded:
            with compiling_ahead(job):
                server = embedded_server()
                own = {PREFECT_API_URL: server.url(), PREFECT_API_AUTH_STRING: server.password}
            stack.enter_context(temporary_settings(own))
            stack.enter_context(viewer_beside_the_ui())
        stack.enter_context(logged_in())
        if not verbose:
            stack.enter_context(_quiet_console())
        check_server()
        watch = stack.enter_context(watching_server())
        return _run_watched(flow, job, watch, embedded)


def _run_watched(flow: Any, job: Options, watch: ServerWatch, embedded: bool) -> Any:
    finished: list[Any] = []
    token, records = on_finishing.set(finished.append), Records()
    try:
        state = flow(job, return_state=True)
        if records.send(watch, until_written=embedded):
            return state.result()
    except Exception as error:
        if not is_servers_fault(error):
            raise
    finally:
        on_finishing.reset(token)
    records.drop()
    lost = f"The Prefect server at {watch.url} stopped answering"
    if finished and not isinstance(finished[0], Exception):
        warning = f"{lost}, so its record of this run is not complete. The results are."
        return finished[0] | {"warnings": [*finished[0]["warnings"], warning]}
    if finished and not is_servers_fault(finished[0]):
        raise finished[0]
    raise CloudfreeError(f"{lost}. All finished work is kept: start it, and run the job again.")


def check_job_size(options: dict[str, Any]) -> None:
    """Refuse a job that is too large for a Prefect server to record."""
    if len(json.dumps(options)) > _MOST_BYTES:
        largest = max(options, key=lambda name: len(json.dumps(options[name])))
        raise InputError(
            f"The job is over 500 kB, which is more than Prefect takes, and most of that is its "
            f"{largest}. Simplify a region, and give a folder or a glob in place of a list."
        )


def _check_early(job: Options) -> None:
    """Name the commonest mistakes without waiting for a server."""
    check_job_size(job.model_dump(mode="json"))
    if not isinstance(job, Job):
        return
    check_names(job)
    for source in job.sources:
        if not (is_url(source) or source in PROVIDER_NAMES or source.lower().endswith("json")):
            matching_paths(source)


@contextmanager
def _quiet_console() -> Iterator[None]:
    """Keep Prefect's log off the terminal. It still goes to the server, for the UI."""
    handlers = [*logging.getLogger().handlers, *logging.getLogger("prefect._internal").handlers]
    levels = {each: each.level for each in handlers if type(each).__module__.startswith("prefect")}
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
