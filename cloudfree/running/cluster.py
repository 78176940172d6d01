"""Sending tasks to a Dask cluster."""

import inspect
from collections.abc import Callable, Iterator
from contextlib import ExitStack, contextmanager
from dataclasses import dataclass
from typing import Any

from cloudfree.errors import CloudfreeError, import_extra
from cloudfree.text.locations import redact

_WAIT_SECONDS = 60


@dataclass(frozen=True)
class Cluster:
    """``call(task, *arguments)`` runs a task there and waits for it."""

    call: Callable[..., Any]
    threads: int


@contextmanager
def dask_cluster(address: str | None) -> Iterator[Cluster | None]:
    """Connect to a scheduler, or for ``local`` start one. With no address, yields None."""
    if not address:
        yield None
        return
    runners = import_extra("prefect_dask", "dask", "--dask")
    local = {"host": "127.0.0.1", "dashboard_address": None, "threads_per_worker": 1}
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

        def call(task: Any, *arguments: Any) -> Any:
            return runner.submit(
                task, dict(inspect.signature(task.fn).bind(*arguments).arguments)
            ).result()

        yield Cluster(call, sum(runner.client.nthreads().values()))
