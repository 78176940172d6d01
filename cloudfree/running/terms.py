"""The terms that all of a run's work keeps to: how long it waits, and how much it stores."""

from collections.abc import Callable, Iterator
from contextlib import contextmanager
from contextvars import ContextVar
from dataclasses import dataclass
from functools import wraps
from typing import Any, NamedTuple, TypeVar

from prefect import get_run_logger

from cloudfree.hosts import traffic
from cloudfree.hosts.host import Host
from cloudfree.hosts.traffic import Traffic
from cloudfree.jobs.selection import Selection, parse_bytes, parse_seconds
from cloudfree.running import progress
from cloudfree.running.disk import remove_overflow
from cloudfree.store.allowance import Allowance, allowing, current_allowance
from cloudfree.store.room import News, WorkersRoom

AnyJob = TypeVar("AnyJob", bound=Selection)
Summary = dict[str, Any]

#: Is given a flow's summary or error before Prefect is, which may by then have no server to tell.
on_finishing: ContextVar[Callable[[Any], None] | None] = ContextVar("finishing", default=None)
_MOST_VISITS = 16


@dataclass(frozen=True)
class Terms:
    """As they travel to a cluster's workers. Times are in seconds, and sizes in bytes."""

    store: str
    patience: float
    limit: int | None
    overflow: str | None = None

    @classmethod
    def of(cls, job: Selection) -> "Terms":
        allowance, limit = (
            current_allowance(),
            job.store_limit and parse_bytes(job.store_limit, on_disk=True),
        )
        overflow = allowance.overflow.url if allowance and allowance.overflow else None
        return cls(job.store_url, parse_seconds(job.max_wait), limit or None, overflow)


def on_its_terms(flow: Callable[[AnyJob], Summary]) -> Callable[[AnyJob], Summary]:
    """For a flow's function. A flow that another one calls keeps to that one's terms."""

    # Dask pickles this with every task, so it must name nothing that cannot be pickled.
    @wraps(flow)
    def run(job: AnyJob) -> Summary:
        return flow(job) if traffic.is_counted() else _run_on_terms(flow, job)

    return run


def _run_on_terms(flow: Callable[[AnyJob], Summary], job: AnyJob) -> Summary:
    terms, logger, listener = Terms.of(job), get_run_logger(), progress.listener()

    def tell(text: str) -> None:
        logger.warning("%s", text)
        listener.tell(text)

    own, allowance = Traffic(terms.patience, tell), Allowance(terms.store, terms.limit)
    listener.watch(own)
    ended = on_finishing.get() or (lambda result: None)
    try:
        with traffic.counting(own), allowing(allowance):
            summary = flow(job)
            remove_overflow(allowance)
    except Exception as error:
        ended(error)
        raise
    ended(summary)
    return summary


class Report(NamedTuple):
    """What a worker has done for a run: all its bytes so far, and its news since the last."""

    fetched: int
    waits: dict[str, str]
    #: By folder.
    news: dict[str, list[News]]


#: On a worker, by run.
_visits: dict[str, tuple[Traffic, Allowance]] = {}


@contextmanager
def visiting(name: str, terms: Terms) -> Iterator[None]:
    """Keep to a run's terms on a cluster's worker. In the flow's own process they already hold."""
    if traffic.is_counted():
        yield
        return
    if name not in _visits:
        allowance = Allowance(terms.store, terms.limit, on_worker=True)
        if terms.overflow:
            allowance.overflow_to(terms.overflow, 0)
        _visits.setdefault(name, (Traffic(terms.patience), allowance))
        for old in list(_visits)[:-_MOST_VISITS]:  # those of flows that were killed
            _visits.pop(old, None)
    own, allowance = _visits[name]
    with traffic.counting(own), allowing(allowance):
        yield


def report(name: str, workers: int, is_last: bool) -> Report | None:
    """Called on a worker by the flow, which also says among how many a quota is shared."""
    Host.sharers = workers
    if not (visit := _visits.pop(name, None) if is_last else _visits.get(name)):
        return None
    own, rooms = visit[0], dict(visit[1].rooms)
    if is_last:
        own.ending.set()
    news = {url: room.take_news() for url, room in rooms.items() if isinstance(room, WorkersRoom)}
    return Report(own.fetched, dict(own.waits), news)
