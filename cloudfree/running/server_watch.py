"""Going on without the Prefect server, which keeps a run's records but none of its work."""

import threading
from collections.abc import Callable, Iterator
from contextlib import contextmanager
from contextvars import ContextVar, copy_context
from functools import wraps
from typing import ParamSpec, TypeVar

import httpx
from prefect.client.orchestration import get_client
from prefect.settings import (
    PREFECT_API_REQUEST_TIMEOUT,
    PREFECT_CLIENT_MAX_RETRIES,
    get_current_settings,
    temporary_settings,
)

from cloudfree.errors import CloudfreeError
from cloudfree.running import progress
from cloudfree.text.locations import redact

P = ParamSpec("P")
R = TypeVar("R")

#: In seconds: between two checks, and for one's answer.
_BETWEEN, _ANSWER = 2, 6
#: The server is lost when so many checks in a row fail. They are counted and not timed, because
#: time also passes while this process is held up.
_LOST = 4
#: Prefect's own time-out is a minute, which a frozen server would cost several times over.
_REQUEST_SECONDS = 20


def is_servers_fault(error: BaseException | None) -> bool:
    """Whether it means that the server is gone, or that a proxy has answered in its place."""
    if isinstance(error, httpx.HTTPStatusError):
        return error.response.status_code >= 500
    if isinstance(error, AssertionError):  # how a call ends if its retries are taken from it
        return str(error).startswith("Retry handling ended")
    if error is None or isinstance(error, CloudfreeError):
        return False
    return isinstance(error, httpx.TransportError) or is_servers_fault(error.__cause__)


class ServerWatch:
    """While the server ``is_lost``, Prefect's client tries each call once, not for a minute."""

    def __init__(self) -> None:
        self._settings = get_current_settings()
        self._retries = self._settings.client.max_retries
        self.url = redact(self._settings.api.url)
        self.is_lost = False
        self.ended = threading.Event()

    def watch(self) -> None:
        """Check the server's health until ``ended`` is set."""
        if self.ended.wait(_BETWEEN):
            return
        once = {PREFECT_CLIENT_MAX_RETRIES: 0, PREFECT_API_REQUEST_TIMEOUT: _ANSWER}
        failures = 0
        with temporary_settings(once), get_client(sync_client=True) as client:
            while not self.ended.is_set():
                failures = failures + 1 if client.api_healthcheck() else 0
                self._set_lost(failures >= _LOST)
                self.ended.wait(_BETWEEN)

    def _set_lost(self, is_lost: bool) -> None:
        if is_lost != self.is_lost:
            self.is_lost = is_lost
            self._settings.client.max_retries = 0 if is_lost else self._retries
            state = "does not answer. The job goes on" if is_lost else "answers again"
            progress.listener().tell(f"The Prefect server at {self.url} {state}.")


_watch: ContextVar[ServerWatch | None] = ContextVar("watch", default=None)


@contextmanager
def watching_server() -> Iterator[ServerWatch]:
    """Watch the server for the flows in this block, which have Prefect's settings to themselves."""
    timeout = min(get_current_settings().api.request_timeout, _REQUEST_SECONDS)
    retries = get_current_settings().client.max_retries
    with temporary_settings(
        {PREFECT_API_REQUEST_TIMEOUT: timeout, PREFECT_CLIENT_MAX_RETRIES: retries}
    ):
        token = _watch.set(watch := ServerWatch())
        thread = threading.Thread(target=copy_context().run, args=(watch.watch,), daemon=True)
        thread.start()
        try:
            yield watch
        finally:
            watch.ended.set()
            thread.join(2 * _ANSWER)  # a thread in compiled code would abort the process at exit
            _watch.reset(token)


def if_server_answers(show: Callable[P, R]) -> Callable[P, R | None]:
    """For what is only shown in the Prefect UI, and is not worth failing a job for."""

    @wraps(show)
    def guarded(*args: P.args, **kwargs: P.kwargs) -> R | None:
        watch = _watch.get()
        try:
            return None if watch and watch.is_lost else show(*args, **kwargs)
        except Exception as error:
            if not is_servers_fault(error):
                raise
            return None

    return guarded
