"""Sending tasks to a Dask cluster."""

import inspect
import threading
from collections import Counter
from collections.abc import Iterator
from contextlib import ExitStack, contextmanager, suppress
from dataclasses import dataclass
from typing import Any
from uuid import UUID

from cloudfree.errors import CloudfreeError, import_extra
from cloudfree.hosts import traffic
from cloudfree.machine.threads import Pool
from cloudfree.running.lineage import Caller
from cloudfree.running.run import Run
from cloudfree.running.terms import Report, report
from cloudfree.store.allowance import current_allowance
from cloudfree.text.locations import redact

_WAIT_SECONDS = 60
_REPORT_SECONDS = 0.5


@dataclass(frozen=True)
class Cluster:
    """``call`` runs a task there and waits for it."""

    call: Caller
    threads: int


class _Reports:
    """Adds what the workers fetch, wait for and store to the flow's own counts."""

    def __init__(self, client: Any, name: str) -> None:
        self._client, self._name = client, name
        self._fetched: Counter[str] = Counter()
        self._waits: set[str] = set()

    def gather(self, is_last: bool = False) -> None:
        found: dict[str, Report | None] = {}
        with suppress(OSError):  # the tasks meet a scheduler's fault too, and report it
            workers = len(self._client.nthreads())
            found = self._client.run(report, self._name, workers, is_last, on_error="ignore")
        reports = {worker: each for worker, each in found.items() if each}
        own, allowance = traffic.current(), current_allowance()
        waits = {host: why for each in reports.values() for host, why in each.waits.items()}
        for host in self._waits - waits.keys():
            own.end_waiting(host)
        for host, why in waits.items():
            own.begin_waiting(host, why)
        self._waits = set(waits)
        for worker, each in reports.items():
            own.count(max(each.fetched - self._fetched[worker], 0))
            self._fetched[worker] = each.fetched
            for url, news in each.news.items():
                if room := allowance and allowance.room(url):
                    with suppress(CloudfreeError):  # likewise the store's
                        room.take_in(news)


@contextmanager
def _hearing(client: Any, name: str) -> Iterator[None]:
    reports, ended = _Reports(client, name), threading.Event()

    def listen() -> None:
        while not ended.is_set():
            reports.gather()
            ended.wait(_REPORT_SECONDS)
        reports.gather(is_last=True)

    with Pool(1, "reports") as pool:
        listening = pool.submit(listen)
        try:
            yield
        finally:
            ended.set()
        listening.result()


@contextmanager
def dask_cluster(address: str | None, run: Run) -> Iterator[Cluster | None]:
    """Connect to a scheduler, or for ``local`` start one. With no address, yields None."""
    if not address:
        yield None
        return
    runners = import_extra("prefect_dask", "dask", "--dask")
    for function in run.functions:
        function.check_copied()
    # With no key of its own, a scheduler would run any other local user's code.
    local = {
        "host": "127.0.0.1",
        "security": True,
        "dashboard_address": None,
        "threads_per_worker": 1,
    }
    with ExitStack() as stack:
        try:
            runner = stack.enter_context(
                runners.DaskTaskRunner(cluster_kwargs=local)
                if address == "local"
                else runners.DaskTaskRunner(address=address)
            )
            runner.client.wait_for_workers(1, timeout=_WAIT_SECONDS)
        except (OSError, ValueError) as error:
            raise CloudfreeError(
                f"No Dask worker answers at {redact(address)} ({error}). Start the cluster."
            ) from None

        def call(task: Any, arguments: tuple[Any, ...], after: list[Any]) -> tuple[Any, UUID]:
            named = dict(inspect.signature(task.fn).bind(*arguments).arguments)
            future = runner.submit(task, named, wait_for=after)
            return future.result(), future.task_run_id

        stack.enter_context(_hearing(runner.client, run.draft_id))
        yield Cluster(call, sum(runner.client.nthreads().values()))
