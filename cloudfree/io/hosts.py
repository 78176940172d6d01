"""One host's requests: how many may be in flight, and the pause that they all share."""

import os
import random
import re
import threading
import time
from collections import deque
from collections.abc import Callable, Collection, Mapping
from datetime import UTC, datetime
from email.utils import parsedate_to_datetime
from typing import NamedTuple, TypeVar

from cloudfree.errors import CloudfreeError, OutageError
from cloudfree.io.limits import RunLimits, spoken

T = TypeVar("T")

CONNECTIONS = 32
TIMEOUT = (10, 60)  # seconds to connect, and between bytes
#: How often a request may fail, while its host answers others, before its file gets the blame.
ATTEMPTS = 5
#: The same for one whose smaller twin succeeds. A search may take 30 s to fail, each time.
ATTEMPTS_BESIDE_A_TWIN = 3
FIRST_DELAY = 0.15
#: An outage of half an hour then costs under 200 requests.
LONGEST_DELAY = 15.0
#: A shorter wait is not worth a message.
QUIET_SECONDS = 2.0
#: These say that the host is overloaded, whatever was asked of it.
THROTTLING = (429, 503)
PASSING = (*THROTTLING, 408, 425, 500, 502, 504, 520, 521, 522, 523, 524)
#: With 0, which stands for no whole answer.
EVERY_FAULT = (0, *PASSING)
TIMED_OUT = "no answer in time"


class Quota(NamedTuple):
    """At most so many connections, and so many ``requests`` (0 for any) within ``seconds``."""

    connections: int = CONNECTIONS
    requests: int = 0
    seconds: float = 60


class UnavailableError(Exception):
    """A fault that may be the host's. ``otherwise`` is raised if it proves not to be.

    ``status`` is 0 when no whole answer came, and ``pause`` is what the host asked for, in seconds.
    """

    def __init__(
        self, cause: str, otherwise: CloudfreeError, status: int = 0, pause: float = 0
    ) -> None:
        super().__init__(cause)
        self.otherwise, self.status, self.pause = otherwise, status, pause


def back_off(attempt: int) -> float:
    """Seconds to wait after the failed ``attempt``, counted from 0."""
    return min(FIRST_DELAY * 2 ** min(attempt, 20), LONGEST_DELAY) * random.uniform(0.7, 1.2)


def retry_after(headers: Mapping[str, str]) -> float:
    """The seconds of pause that an answer asks for."""
    value = headers.get("retry-after", "0")
    try:
        if value.replace(".", "", 1).isdigit():
            return float(value)
        return (parsedate_to_datetime(value) - datetime.now(UTC)).total_seconds()
    except (TypeError, ValueError):
        return 0


def certificate_advice(error: BaseException, variable: str) -> str | None:
    """None unless a certificate was refused. ``variable`` names the trusted authorities."""
    reason = re.search(
        r"CERTIFICATE_VERIFY_FAILED\](?: certificate verify failed: ([^(]+))?", str(error)
    )
    if not reason:
        return None
    return (
        f"its TLS certificate was not accepted ({(reason[1] or 'not verified').strip()}). If a "
        f"proxy or your own authority signed it, set {variable} to a PEM file that holds that "
        "authority's certificate"
    )


class Host:
    """A failure pauses every request and halves the number in flight, which then grows back.

    While failures follow one another, a single request is let through after each longer pause.
    """

    def __init__(self, name: str, quota: Quota) -> None:
        self.name, self.quota = name, quota
        self._changed = threading.Condition()
        self._allowed, self._in_flight = float(quota.connections), 0
        self._sent: deque[float] = deque()
        #: Failures with no success between them. Requests that were in flight together count once.
        self._failures = self._round = 0
        self._first_failure_at = self._resume_at = 0.0
        self._cause = ""
        self._has_answered = False
        #: It is a provider's own address, so a time-out cannot mean that it was mistyped.
        self.is_provider = False
        #: By kind, a cheap repeat of a request that succeeded. It tells a bad file from a bad host.
        self.known_good: dict[str, Callable[[], object]] = {}

    def call(
        self,
        send: Callable[[], T],
        run: RunLimits,
        kind: str = "file",
        waits_on: Collection[int] = THROTTLING,
        twin: Callable[[], object] | None = None,
    ) -> T:
        """Return what ``send`` does, calling it again for as long as the host is at fault.

        It always is for a status in ``waits_on``. For another, it is if a second request fails
        too: ``twin``, which asks the same service for less, or else one that has succeeded before.
        Raises ``OutageError`` when the run has waited as long as it may.
        """
        since, blamed = None, 0
        while True:
            try:
                return self._attempt(send, run, since)
            except UnavailableError as fault:
                since = since or time.monotonic()
                if self._may_be_mistyped(fault, run):
                    time.sleep(back_off(blamed))
                    blamed += 2
                elif fault.status not in waits_on:
                    blamed += self._succeeds(twin or self.known_good.get(kind), run, since)
                if blamed >= (ATTEMPTS_BESIDE_A_TWIN if twin else ATTEMPTS):
                    raise fault.otherwise from None
                self._check_wait(run, since, time.monotonic(), str(fault))

    def _may_be_mistyped(self, fault: UnavailableError, run: RunLimits) -> bool:
        if self.is_provider and str(fault) == TIMED_OUT:
            return False
        return not (fault.status or self._has_answered) and run.is_first_contact

    def _succeeds(self, send: Callable[[], object] | None, run: RunLimits, since: float) -> bool:
        if send is None:
            return False
        try:
            self._attempt(send, run, since)
        except UnavailableError:
            return False
        except OutageError:
            raise
        except CloudfreeError:  # a refusal, as of a signature that has run out, is an answer
            pass
        return True

    def _attempt(self, send: Callable[[], T], run: RunLimits, since: float | None) -> T:
        started, fault = self._enter(run, since), None
        try:
            return send()
        except UnavailableError as error:
            fault = error
            raise
        finally:
            if self._leave(started, fault, run):
                run.end_waiting(self.name)

    def _check_wait(self, run: RunLimits, since: float, until: float, cause: str) -> None:
        if until - since > run.max_wait:
            run.given_up[self.name] = OutageError(
                f"{self.name} is throttling or down ({cause}), and {spoken(run.max_wait)} is the "
                "longest wait. All finished work is kept: run the job again later, or give a "
                "longer --max-wait."
            )
        if error := run.given_up.get(self.name):
            run.waits.pop(self.name, None)
            raise type(error)(str(error))

    def _free_at(self, now: float, sharers: int) -> float:
        """When the quota allows another request."""
        while self._sent and self._sent[0] <= now - self.quota.seconds:
            self._sent.popleft()
        is_spent = self.quota.requests and len(self._sent) >= self.quota.requests / sharers
        return self._sent[0] + self.quota.seconds if is_spent else now

    def _enter(self, run: RunLimits, since: float | None) -> int:
        queued, sharers = time.monotonic(), max(run.workers, 1)
        with self._changed:
            while True:
                now = time.monotonic()
                # Time in the queue of a host that is answering others is not an outage.
                paused = (since or max(queued, self._first_failure_at)) if self._failures else None
                # A long pause that the host itself asks for is not begun if it cannot be finished.
                asked = self._resume_at if self._resume_at - now > 2 * LONGEST_DELAY else now
                self._check_wait(run, paused or now, asked if paused else now, self._cause)
                opens = max(self._resume_at, self._free_at(now, sharers))
                most = int(min(self._allowed, self.quota.connections // sharers))
                if opens <= now and self._in_flight < (1 if self._failures > 1 else max(most, 1)):
                    self._in_flight += 1
                    if self.quota.requests:
                        self._sent.append(now)
                    return self._round
                if run.cancelled.is_set():
                    raise OutageError(f"The run ended while it waited for {self.name}.")
                if paused and opens - paused > QUIET_SECONDS:
                    run.begin_waiting(self.name, self._cause)
                elif opens - now > QUIET_SECONDS:
                    run.begin_waiting(self.name, "its quota of requests is used up for now")
                self._changed.wait(min(opens - now, 0.5) if opens > now else 0.5)

    def _leave(self, started: int, fault: UnavailableError | None, run: RunLimits) -> bool:
        """Returns whether the host is well."""
        with self._changed:
            self._in_flight -= 1
            self._has_answered |= fault is None or bool(fault.status)
            if fault is None:
                self._allowed = min(self._allowed + 1 / self._allowed, self.quota.connections)
                if started == self._round:
                    self._failures = 0
            elif not self._may_be_mistyped(fault, run):
                pause = fault.pause
                if started == self._round:
                    if not self._failures:
                        self._first_failure_at = time.monotonic()
                        self._allowed = max(min(self._allowed, self._in_flight + 1) / 2, 1)
                    pause = max(pause, back_off(self._failures))
                    self._failures, self._round = self._failures + 1, self._round + 1
                self._resume_at = max(self._resume_at, time.monotonic() + pause)
                self._cause = str(fault)
                if fault.pause >= 1:
                    self._cause += f", with a pause of {spoken(fault.pause)} asked for"
            self._changed.notify(2)
            return not self._failures


_hosts: dict[str, Host] = {}
if hasattr(os, "register_at_fork"):  # a child has none of the requests that were in flight
    os.register_at_fork(after_in_child=_hosts.clear)


def get_host(name: str, quota: Quota | None = None) -> Host:
    """The process's one ``Host`` of this name. It keeps the last quota that it was given."""
    host = _hosts.get(name) or _hosts.setdefault(name, Host(name, quota or Quota()))
    host.quota = quota or host.quota
    return host


def forget_hosts() -> None:
    """Drop all that is known of every host."""
    _hosts.clear()
