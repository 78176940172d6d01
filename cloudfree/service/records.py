"""The task records and logs that wait in this process for the Prefect server."""

import threading
import time
from contextvars import copy_context

from prefect.client.orchestration import get_client
from prefect.events import Event
from prefect.events.clients import PrefectEventsClient
from prefect.events.worker import EventsWorker
from prefect.logging.handlers import APILogWorker
from prefect.settings import get_current_settings

from cloudfree.tasks.runner import last_ended

#: The types of state in which a task or a flow has ended.
ENDED = ("COMPLETED", "FAILED", "CRASHED", "CANCELLED")
_CHECK_SECONDS, _WRITING_SECONDS = 2, 60
_SENDERS = (EventsWorker, APILogWorker)


class _EventsClient(PrefectEventsClient):
    """Prefect's own would try for ten seconds to send each event to a server that is gone."""

    def __init__(self, api_url: str, is_lost: threading.Event) -> None:
        super().__init__(api_url)
        self.is_lost = is_lost

    async def emit(self, event: Event) -> None:
        if not self.is_lost.is_set():
            await super().emit(event)


class Records:
    """Those of one run, which lies within a ``with`` block of this."""

    #: Some were given up in this process, and Prefect may be slow to let it end.
    were_dropped = False

    def __enter__(self) -> "Records":
        self._is_lost, api = threading.Event(), get_current_settings().api
        if not api.key:  # Prefect Cloud has a client of its own
            EventsWorker.set_client_override(_EventsClient, api_url=api.url, is_lost=self._is_lost)
        return self

    def __exit__(self, *error: object) -> None:
        EventsWorker.set_client_override(None)

    def send(self, until_written: bool) -> bool:
        """Returns whether they went before the server was lost."""

        def drain() -> None:
            for kind in _SENDERS:
                kind.drain_all()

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
        """Give up those that have not gone."""
        Records.were_dropped = True
        self._is_lost.set()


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
