"""The task records and logs that wait in this process for the Prefect server."""

import threading
import time
from contextlib import suppress
from contextvars import copy_context
from typing import Any

from prefect.client.orchestration import get_client
from prefect.events.worker import EventsWorker
from prefect.logging.handlers import APILogWorker

from cloudfree.tasks.runner import last_ended

#: The types of state in which a task or a flow has ended.
ENDED = ("COMPLETED", "FAILED", "CRASHED", "CANCELLED")
_CHECK_SECONDS, _WRITING_SECONDS = 2, 60
_SENDERS = (EventsWorker, APILogWorker)


def _senders() -> list[Any]:
    """Prefect has no public way to reach them. One that is being drained is no longer listed."""
    return [each for kind in _SENDERS for each in list(getattr(kind, "_instances", {}).values())]


class Records:
    """Those of one run."""

    #: Some were given up in this process, and Prefect may be slow to let it end.
    were_dropped = False

    def __init__(self) -> None:
        self._draining: list[Any] = []

    def send(self, until_written: bool) -> bool:
        """Returns whether they went before the server was lost."""

        def drain() -> None:
            for kind in _SENDERS:
                kind.drain_all()

        self._draining = _senders()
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

    def drop(self) -> None:
        """Or at exit Prefect would try to send each of them for ten seconds."""
        Records.were_dropped = True
        for sender in (*self._draining, *_senders()):
            with suppress(AttributeError), sender._queue.mutex:
                ends = [each for each in sender._queue.queue if each is None]
                sender._queue.queue.clear()
                sender._queue.queue.extend(ends)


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
